import type { z } from 'zod';
import { LIMITS } from '../limits.js';
import { formatIssues, type Path } from '../path.js';
import { toJson, Unstorable } from '../json/to-json.js';
import { keepingProtoKeys } from './proto-keys.js';
import { asynchronous, type Issue, isZod, type StandardSchema, validate } from './schema.js';

/** A payload that its schema rejects. The message names each field. */
export class Mismatch extends Error {
  constructor(readonly issues: readonly Issue[]) {
    super(formatIssues(issues, ['payload']));
  }
}

/** Validates a payload, and returns it with the JSON to store. */
export function encodePayload(
  schema: StandardSchema,
  input: unknown,
): { value: unknown; json: string } {
  try {
    const value = keepingProtoKeys(input, (safe) => orThrow(check(schema, safe)));
    return { value, json: serialize(schema, value) };
  } catch (error) {
    // A cycle or deep nesting overflows the library's stack; the serializer can say where it is.
    if ((error as Error).name === 'RangeError') payloadJson(input);
    throw error;
  }
}

/** Turns stored JSON data into the type that the schema declares. It may change `data`. */
export function decodePayload(schema: StandardSchema, data: unknown): unknown {
  return keepingProtoKeys(data, (safe) => {
    const holder = { root: safe };
    const asText = new Map<string, Issue>();
    for (;;) {
      const { value, issues } = check(schema, holder.root);
      if (!issues) return value;
      const dates = datePaths(issues, ['root'], holder);
      // Where a Date did no better, the fault is what was said of the text.
      if (dates.length === 0)
        throw new Mismatch(issues.map((issue) => asText.get(String(issue.path)) ?? issue));
      for (const issue of isZod(schema) ? [] : issues)
        if (datePaths([issue], ['root'], holder).length > 0) asText.set(String(issue.path), issue);
      for (const path of dates) reviveDate(holder, path);
    }
  });
}

interface Checked {
  readonly value?: unknown;
  readonly issues?: readonly Issue[] | undefined;
}

/** zod's own way gives issues that say what was expected. */
function check(schema: StandardSchema, value: unknown): Checked {
  if (!isZod(schema)) return validate(schema, value);
  try {
    return checked(schema.safeParse(value));
  } catch (error) {
    throw (Object(error) as object).constructor.name === '$ZodAsyncError' ? asynchronous() : error;
  }
}

const checked = ({ data, error }: z.ZodSafeParseResult<unknown>): Checked => ({
  value: data,
  issues: error?.issues,
});

const HOLDS_A_DATE = /T\d\d:\d\d:\d\d\.\d{3}Z"/;

function serialize(schema: StandardSchema, value: unknown): string {
  const { json, oneWay } = storedForm(schema, value);
  // A one-way transform runs again when the event is read, and a date is read from a string, which
  // a catch() or a loose union could swallow. Both are tried now, while the writer can still act.
  if ((!oneWay && !HOLDS_A_DATE.test(json)) || readsBackAs(schema, json)) return json;
  if (!isZod(schema)) {
    throw new Unstorable(
      ['payload'],
      'would be changed or rejected when it is read back from JSON. Transform the value before create(), and keep dates out of unions that no field tells apart. Only zod, with z.codec(), can store a value in another form',
    );
  }
  throw new Unstorable(
    ['payload'],
    oneWay
      ? 'goes through a transform that would change or reject it when it is read back. Use z.codec() in the schema, or transform the value before create()'
      : 'holds a date that its schema would lose when it is read back from a string. Declare it with z.coerce.date()',
  );
}

function storedForm(schema: StandardSchema, value: unknown): { json: string; oneWay: boolean } {
  // A Standard Schema does not say whether it transforms.
  if (!isZod(schema)) return { json: payloadJson(value), oneWay: true };
  try {
    const encoded = keepingProtoKeys(value, (safe) => orThrow(checked(schema.safeEncode(safe))));
    return { json: payloadJson(encoded), oneWay: false };
  } catch (error) {
    if ((error as Error).name !== 'ZodEncodeError') throw error;
    return { json: payloadJson(value), oneWay: true };
  }
}

function readsBackAs(schema: StandardSchema, json: string): boolean {
  try {
    return storedForm(schema, decodePayload(schema, JSON.parse(json))).json === json;
  } catch {
    return false;
  }
}

function payloadJson(value: unknown): string {
  return toJson(value, 'payload', LIMITS.payloadBytes);
}

function orThrow({ value, issues }: Checked): unknown {
  if (issues) throw new Mismatch(issues);
  return value;
}

// With an offset only: without one, the instant would depend on the reader's time zone.
const INSTANT = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)$/;

/**
 * Where the schema wanted a Date and found an instant. Reading its issues avoids walking its internals.
 * Only zod's say what was wanted, so for other libraries any instant that was rejected is tried as a Date.
 */
function datePaths(issues: readonly Issue[], base: Path, holder: object): Path[] {
  return issues.flatMap((given): Path[] => {
    const path = [...base, ...given.path];
    const issue = 'code' in given ? (given as z.core.$ZodIssue) : undefined;
    if (issue?.code === 'invalid_union') {
      const fits = issue.errors.find((branch) =>
        branch.every((inner) => datePaths([inner], path, holder).length > 0),
      );
      return datePaths(fits ?? [], path, holder);
    }
    if (issue && (issue.code !== 'invalid_type' || issue.expected !== 'date')) return [];
    const found = valueAt(holder, path);
    return typeof found === 'string' && INSTANT.test(found) ? [path] : [];
  });
}

export function valueAt(holder: unknown, path: Path): unknown {
  return path.reduce<unknown>((value, step) => Reflect.get(Object(value) as object, step), holder);
}

function reviveDate(holder: object, path: Path): void {
  const parent = valueAt(holder, path.slice(0, -1)) as object;
  Reflect.set(parent, path.at(-1) ?? '', new Date(valueAt(holder, path) as string));
}
