import { plainArray, textArray } from '#core/database/arrays.js';
import type { NewEvent } from '#core/events/new-event.js';
import { withTrace } from '#core/events/tracing.js';
import type { DriverTransaction } from '#core/writer/executor.js';
import { select } from '../database.js';
import { cutBySize } from './size.js';

/** The key has an import with another payload. `field` is one in which they differ. */
export interface Differing {
  readonly field: string | null;
}

export type Appended = 'imported' | 'present' | Differing;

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
  for (const run of cutBySize(events, (event) => event.payloadJson.length))
    results.push(await appendRun(trx, schema, run));
  return results.flat();
}

async function appendRun(
  trx: DriverTransaction,
  schema: string,
  events: readonly NewEvent[],
): Promise<Appended[]> {
  const { type, schemaVersion } = events[0] as NewEvent;
  // pg takes arrays in binary, which spares it escaping every payload. Kysely's driver may be another.
  const array = 'executeQuery' in trx ? (values: unknown): unknown => values : textArray;
  const left = await select<{ place: number; differs: boolean; field: string | null }>(
    trx,
    schema,
    `select * from "${schema}".append_first($1, $2, $3, $4::text[]::jsonb[], $5::text[]::jsonb[], $6)`,
    [
      type,
      schemaVersion,
      array(events.map((event) => event.key)),
      array(events.map((event) => event.payloadJson)),
      array(events.map((event) => withTrace(event).metadataJson)),
      plainArray(events.map((event) => event.occurredAt)),
    ],
  );
  const results = events.map((): Appended => 'imported');
  for (const { place, differs, field } of left)
    results[place - 1] = differs ? { field } : 'present';
  return results;
}
