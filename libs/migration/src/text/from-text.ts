import type { z } from 'zod';
import { formatPath, type Path, quote } from '#core';
import { isPlainObject } from '#core/json';
import { readBoolean, readDate, readInstant, readJson, readNumber } from './scalars.js';

type Schema = z.core.$ZodType;

/** A text that is no value of the type that the contract declares for it. */
export class Unconvertible extends Error {
  constructor(
    readonly path: Path,
    text: string,
    wanted: string,
  ) {
    super(`${formatPath(['payload', ...path])}: ${quote(text)} is not ${wanted}.`);
  }
}

const READERS = {
  number: [readNumber, 'a number such as 1234.5, with no separators and at most 15 digits'],
  boolean: [readBoolean, 'true or false, yes or no, 1 or 0'],
  date: [readDate, 'a date such as 2026-01-31 or 2026-01-31T09:00:00Z'],
  json: [readJson, 'JSON, with numbers of at most 15 digits'],
} as const;

const accepts = (schema: Schema, value: unknown): boolean =>
  (schema as z.ZodType).safeParse(value).success;

/** Turns the texts in a value into the types that a zod schema declares. */
export function fromText(schema: Schema, value: unknown, path: Path = []): unknown {
  const { def } = (schema as z.core.$ZodTypes)._zod;
  const read = (kind: keyof typeof READERS): unknown => {
    if (typeof value !== 'string') return value;
    const [reader, wanted] = READERS[kind];
    const result = reader(value.trim());
    if (result === undefined) throw new Unconvertible(path, value, wanted);
    return result;
  };

  switch (def.type) {
    case 'number':
    case 'boolean':
    case 'date':
      return read(def.type);
    case 'string':
      return typeof value === 'string' && (schema as z.ZodString).format === 'datetime'
        ? firstAccepted(schema, [value, readInstant(value.trim())])
        : value;
    case 'literal':
    case 'enum':
      return typeof value === 'string'
        ? firstAccepted(schema, [value, readNumber(value), readBoolean(value)])
        : value;
    case 'null':
      return value === '' ? null : value;

    case 'optional':
    case 'default':
    case 'prefault':
      return isAbsent(def.innerType, value) ? undefined : fromText(def.innerType, value, path);
    case 'nullable':
      return isAbsent(def.innerType, value) ? null : fromText(def.innerType, value, path);
    case 'readonly':
    case 'nonoptional':
      return fromText(def.innerType, value, path);
    case 'catch':
      return attempt(def.innerType, value) ?? value;
    case 'lazy':
      return fromText((schema as z.core.$ZodLazy)._zod.innerType, value, path);
    case 'pipe':
      return fromText(def.in, value, path);
    case 'intersection':
      return fromText(def.right, fromText(def.left, value, path), path);
    case 'union':
      return firstAccepted(schema, [value, ...def.options.map((option) => attempt(option, value))]);

    case 'object':
      return fields(read('json'), path, (name) =>
        Object.hasOwn(def.shape, name) ? def.shape[name] : def.catchall,
      );
    case 'record':
      return fields(read('json'), path, () => def.valueType);
    case 'array':
      return items(read('json'), path, () => def.element);
    case 'tuple':
      return items(read('json'), path, (place) => def.items[place] ?? def.rest);
    default:
      return value;
  }
}

/** The names at the top of what a schema takes. */
export function fieldsOf(schema: Schema): string[] {
  const { def } = (schema as z.core.$ZodTypes)._zod;
  if (def.type === 'object') return Object.keys(def.shape);
  const inner = [
    'innerType' in def ? def.innerType : [],
    def.type === 'lazy' ? def.getter() : [],
    def.type === 'pipe' ? def.in : [],
    def.type === 'union' ? def.options : [],
    def.type === 'intersection' ? [def.left, def.right] : [],
  ];
  return [...new Set(inner.flat().flatMap(fieldsOf))];
}

/** An empty text or a null stands for no value, unless it is one that the schema takes. */
function isAbsent(inner: Schema, value: unknown): boolean {
  if (value !== '' && value !== null) return false;
  const converted = attempt(inner, value);
  return converted === undefined || !accepts(inner, converted);
}

function attempt(schema: Schema, value: unknown): unknown {
  try {
    return fromText(schema, value);
  } catch (error) {
    if (error instanceof Unconvertible) return undefined;
    throw error;
  }
}

function firstAccepted(schema: Schema, candidates: readonly unknown[]): unknown {
  const place = candidates.findIndex((one) => one !== undefined && accepts(schema, one));
  return candidates[Math.max(place, 0)];
}

function fields(
  value: unknown,
  path: Path,
  schemaOf: (name: string) => Schema | undefined,
): unknown {
  if (!isPlainObject(value)) return value;
  const converted = { ...value };
  for (const name in converted) {
    const schema = schemaOf(name);
    if (schema) converted[name] = fromText(schema, converted[name], [...path, name]);
  }
  return converted;
}

function items(value: unknown, path: Path, schemaOf: (place: number) => Schema | null): unknown {
  if (!Array.isArray(value)) return value;
  return value.map((item: unknown, place) => {
    const schema = schemaOf(place);
    return schema ? fromText(schema, item, [...path, place]) : item;
  });
}
