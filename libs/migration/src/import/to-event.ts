import { z } from 'zod';
import { codeOf, formatPath, LIMITS, type Path } from '#core';
import { type Contract, defineEvent, type Mismatch, type NewEvent, validating } from '#core/events';
import { toJson } from '#core/json';
import { RejectedRow } from '../row.js';
import { typedFor } from '../text/for-contract.js';
import { Unconvertible } from '../text/from-text.js';
import { findColumn } from './blame.js';

/** The snapshot event of a row, from the `input` that was made of it. Throws a `RejectedRow`. */
export function toEvent(contract: Contract, input: unknown, row: unknown): NewEvent {
  try {
    return contract.create(typedFor(contract.schema, input), { origin: 'import' });
  } catch (error) {
    throw rejectionOf(error, input, row);
  }
}

/** Without a schema to check, zod would only cost time. */
export function asItIs(type: string): (input: unknown, row: unknown) => NewEvent {
  const blank = defineEvent({ type, schema: z.null() }).create(null, { origin: 'import' });
  return (input, row) => {
    try {
      const payloadJson = validating(type, () => toJson(input, 'payload', LIMITS.payloadBytes));
      return { ...blank, payloadJson, occurredAt: new Date().toISOString() };
    } catch (error) {
      throw rejectionOf(error, input, row);
    }
  };
}

/** An invalid event as a rejection that names the row's column. Any other error stays as it is. */
function rejectionOf(error: unknown, input: unknown, row: unknown): unknown {
  if (codeOf(error) !== 'invalid_event' && !(error instanceof Unconvertible)) return error;
  const { message, cause } = error as Error;
  const path = error instanceof Unconvertible ? error.path : failingPath(cause);
  const value = path.reduce<unknown>((at, step) => Reflect.get(Object(at) as object, step), input);
  const [field] = path;
  // The whole path first, so that `address.city` finds a column `address_city`.
  const column =
    findColumn(row, path.map(String).join('_'), undefined) ??
    findColumn(row, typeof field === 'string' ? field : undefined, value) ??
    (formatPath(path) || undefined);
  return new RejectedRow(message, { column, cause });
}

/** Within the payload. It goes by shape, as a contract may come from another copy of the package. */
function failingPath(cause: unknown): Path {
  const { issues, path = [] } = Object(cause) as Partial<Mismatch> & { path?: Path };
  const [issue] = issues ?? [];
  if (!issue) return path[0] === 'payload' ? path.slice(1) : [];
  const { code, keys } = issue as Partial<z.core.$ZodIssueUnrecognizedKeys>;
  return code === 'unrecognized_keys' ? [...issue.path, keys?.[0] ?? ''] : issue.path;
}
