import { z } from 'zod';
import { invalidRequest, quote, UUID } from '#core';
import { readDestinations } from '#store';
import type { Context } from './context.js';

/** Throws unless the destination is registered, and names those that are. */
export async function checkDestination({ outbox }: Context, name: string): Promise<void> {
  const names = (await readDestinations(outbox)).map((one) => one.name);
  if (names.includes(name)) return;
  throw invalidRequest(
    `No destination is registered as ${quote(name)}. ` +
      (names.length > 0 ? `There are: ${names.join(', ')}.` : 'Run "ferrybox migrate".'),
  );
}

/**
 * The same for a name that may also be an endpoint's, `<destination>/<id>`. It gives the name to
 * filter deliveries by, which for a destination with endpoints is `<destination>/*`.
 */
export async function checkRecipient(context: Context, name: string): Promise<string> {
  const [, owner, id = '*'] = /^([^/]*)(?:\/(.*))?$/s.exec(name) ?? [];
  const stored = (await readDestinations(context.outbox)).find((one) => one.name === owner);
  if (stored?.tenant && (id === '*' || UUID.test(id))) return `${stored.name}/${id.toLowerCase()}`;
  if (stored?.name !== name) await checkDestination(context, name);
  return name;
}

export const flag = z.boolean().default(false);

export const bulkRequest = z.strictObject({
  filter: z.unknown().optional(),
  dryRun: flag,
  select: flag,
  selection: z.array(z.string()).optional(),
});
