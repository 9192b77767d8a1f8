import { z } from 'zod';
import { formatIssues, invalidRequest, quote } from '#core';
import { readDestinations } from '#store';
import type { Context } from './context.js';

export function parseRequest<Schema extends z.ZodType>(
  schema: Schema,
  input: unknown,
): z.output<Schema> {
  const result = schema.safeParse(input);
  if (result.success) return result.data;
  throw invalidRequest(`Invalid request: ${formatIssues(result.error.issues)}.`);
}

/** Throws unless the destination is registered, and names those that are. */
export async function checkDestination({ outbox }: Context, name: string): Promise<void> {
  const names = (await readDestinations(outbox)).map((one) => one.name);
  if (names.includes(name)) return;
  throw invalidRequest(
    `No destination is registered as ${quote(name)}. ` +
      (names.length > 0 ? `There are: ${names.join(', ')}.` : 'Run "ferrybox migrate".'),
  );
}

export const flag = z.boolean().default(false);

export const bulkRequest = z.strictObject({
  filter: z.unknown().optional(),
  dryRun: flag,
  select: flag,
  selection: z.array(z.string()).optional(),
});
