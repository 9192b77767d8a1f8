import { codeOf, invalidRequest } from '#core';
import { tryLine } from '#store/operating';
import type { Context } from '../context.js';
import { badLine, type Batch } from './read-export.js';

const REFUSED = 'FB007';

// Valid JSON that PostgreSQL cannot hold, by the code of its error.
const UNSTORABLE: Readonly<Record<string, string>> = {
  '22P05': "it holds \\u0000, or a character that the database's encoding lacks. Remove that",
  '22P02': 'it holds half a surrogate pair, such as \\ud83d alone. Remove that',
  '22003': 'it holds a number too large or too small for PostgreSQL. Make that a string',
  '22009': 'it has a time whose offset is out of range. Give it in UTC',
  '54001': 'it is nested past the limit of 100 levels. Flatten it',
};

/** Gives an error of PostgreSQL's about a batch its line, if one caused it. */
export async function blameLine(
  { outbox }: Context,
  { lines }: Batch,
  error: unknown,
): Promise<Error | undefined> {
  if (codeOf(error) === REFUSED) {
    const { message, detail } = error as Error & { detail?: string };
    const line = lines[Number(detail) - 1];
    return line ? badLine(line.number, message) : invalidRequest(message);
  }
  if (!UNSTORABLE[codeOf(error)]) return undefined;
  for (const { number, text } of lines) {
    const problem = await tryLine(outbox, text).then(
      () => undefined,
      (cause: unknown) => UNSTORABLE[codeOf(cause)],
    );
    if (problem) return badLine(number, `${problem}.`);
  }
  return undefined;
}
