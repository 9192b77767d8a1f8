import { codeOf } from '#core';
import type { Query } from '../call.js';

/** For a query: each row as a list of what the server prints, or null. */
export const AS_TEXT: Parameters<Query>[2] = {
  rowMode: 'array',
  types: { getTypeParser: () => String },
};

export type TextRow = (string | null)[];

/**
 * Until the transaction ends, values are read and printed in one way. The time zone stays, as the
 * table's own defaults and triggers may go by it, and so every time that is sent has its offset.
 */
export const SETTINGS = Object.entries({
  datestyle: 'ISO',
  intervalstyle: 'iso_8601',
  extra_float_digits: '1',
  bytea_output: 'hex',
  array_nulls: 'on',
  xmloption: 'content',
  jit: 'off',
})
  .map(([name, value]) => `set_config('${name}', '${value}', true)`)
  .join(', ');

/** Of a statement that only converts values. Some types report bad text as a syntax or internal error. */
export function rejectsValue(error: unknown): error is Error {
  return /^(22...|23...|42(?!501)...|3F000|54...|0A000|XX000)$/.test(codeOf(error));
}

/** The answer for each item, or the error with which the server rejects that one. */
export async function eachOrError<Item, Answer>(
  query: Query,
  items: readonly Item[],
  ask: (some: readonly Item[]) => Promise<Answer[]>,
): Promise<(Answer | Error)[]> {
  async function attempt(some: readonly Item[]): Promise<(Answer | Error)[]> {
    try {
      return await ask(some);
    } catch (error) {
      if (!rejectsValue(error)) throw error;
      await query('rollback to trying');
      if (some.length === 1) return [error];
      const half = Math.ceil(some.length / 2);
      return [...(await attempt(some.slice(0, half))), ...(await attempt(some.slice(half)))];
    }
  }

  if (items.length === 0) return [];
  await query('savepoint trying');
  const answers = await attempt(items);
  await query('release trying');
  return answers;
}
