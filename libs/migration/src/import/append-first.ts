import { cutBySize } from '#core';
import type { NewEvent } from '#core/events';
import type { DriverTransaction } from '#core/writer';
import { type Appended, appendImports } from '#store/migrating';
import { BATCH_BYTES } from './size.js';

/**
 * Appends, with the origin "import", each event whose key has had none but imports of other types.
 * That is decided under the key's lock. The events are of one contract, and have keys.
 */
export async function appendFirst(
  trx: DriverTransaction,
  schema: string,
  events: readonly NewEvent[],
): Promise<Appended[]> {
  const results: Appended[][] = [];
  for (const run of cutBySize(events, BATCH_BYTES, (event) => event.payloadJson.length))
    results.push(await appendImports(trx, schema, run));
  return results.flat();
}
