import type { z } from 'zod';
import { LIMITS } from '../limits.js';
import { formatIssues, type Path } from '../path.js';
import { toJson, Unstorable } from '../json/to-json.js';
import { keepingProtoKeys } from './proto-keys.js';

/** A payload that its schema rejects. The message names each field. */
export class Mismatch extends Error {
  constructor(readonly issues: readonly z.core.$ZodIssue[]) {
    super(formatIssues(issues, ['payload']));
  }
}

/** Validates a payload, and returns it with the JSON to store. */
export function encodePayload(schema: z.ZodType, input: unknown): { value: unknown; json: string } {
  try {
    const value = keepingProtoKeys(input, (safe) => orThrow(schema.safeParse(safe)));
    return { value, json: serialize(schema, value) };
  } catch (error) {
    // A cycle or deep nesting overflows zod's stack; the serializer can say where it is.
    if ((error as Error).name === 'RangeError') payloadJson(input);
    throw error;
  }
}

/** Turns stored JSON data into the type that the schema declares. It may change `data`. */
export function decodePayload(schema: z.ZodType, data: unknown): unknown {
  return keepingProtoKeys(data, (safe) => {
    const holder = { root: safe };
    for (;;) {
      const result = schema.safeParse(holder.root);
      if (result.success) return result.data;
      const dates = datePaths(result.error.issues, ['root'], holder);
      if (dates.length === 0) throw new Mismatch(result.error.issues);
      for (const path of dates) reviveDate(holder, path);
    }
  });
}

const HOLDS_A_DATE = /T\d\d:\d\d:\d\d\.\d{3}Z"/;

function serialize(schema: z.ZodType, value: unknown): string {
  const { json, oneWay } = storedForm(schema, value);
  // A one-way transform runs again when the event is read, and a date is read from a string, which
  // a catch() or a loose union could swallow. Both are tried now, while the writer can still act.
  if ((!oneWay && !HOLDS_A_DATE.test(json)) || readsBackAs(schema, json)) return json;
  throw new Unstorable(
    ['payload'],
    oneWay
      ? 'goes through a transform that would change or reject it when it is read back. Use z.codec() in the schema, or transform the value before create()'
      : 'holds a date that its schema would lose when it is read back from a string. Declare it with z.coerce.date()',
  );
}

function storedForm(schema: z.ZodType, value: unknown): { json: string; oneWay: boolean } {
  try {
    const encoded = keepingProtoKeys(value, (safe) => orThrow(schema.safeEncode(safe)));
    return { json: payloadJson(encoded), oneWay: false };
  } catch (error) {
    if ((error as Error).name !== 'ZodEncodeError') throw error;
    return { json: payloadJson(value), oneWay: true };
  }
}

function readsBackAs(schema: z.ZodType, json: string): boolean {
  try {
    return storedForm(schema, decodePayload(schema, JSON.parse(json))).json === json;
  } catch {
    return false;
  }
}

function payloadJson(value: unknown): string {
  return toJson(value, 'payload', LIMITS.payloadBytes);
}

function orThrow(result: z.ZodSafeParseResult<unknown>): unknown {
  if (!result.success) throw new Mismatch(result.error.issues);
  return result.data;
}

// With an offset only: without one, the instant would depend on the reader's time zone.
const INSTANT = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)$/;

/** Where zod wanted a Date and found an instant. Reading its issues avoids walking its internals. */
function datePaths(issues: readonly z.core.$ZodIssue[], base: Path, holder: object): Path[] {
  return issues.flatMap((issue): Path[] => {
    const path = [...base, ...issue.path];
    if (issue.code === 'invalid_union') {
      const fits = issue.errors.find((branch) =>
        branch.every((inner) => datePaths([inner], path, holder).length > 0),
      );
      return datePaths(fits ?? [], path, holder);
    }
    if (issue.code !== 'invalid_type' || issue.expected !== 'date') return [];
    const found = valueAt(holder, path);
    return typeof found === 'string' && INSTANT.test(found) ? [path] : [];
  });
}

function valueAt(holder: object, path: Path): unknown {
  return path.reduce<unknown>((value, step) => Reflect.get(Object(value) as object, step), holder);
}

function reviveDate(holder: object, path: Path): void {
  const parent = valueAt(holder, path.slice(0, -1)) as object;
  Reflect.set(parent, path.at(-1) ?? '', new Date(valueAt(holder, path) as string));
}
