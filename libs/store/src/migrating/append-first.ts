import { sql } from 'kysely';
import { plainArray, textArray } from '#clients/postgres';
import { type NewEvent, withTrace } from '#core/events';
import { type Transaction, takesBinary } from '#core/writer';
import { isTrue, sessionIn } from '../session.js';

/** The key has an import with another payload. `field` is one in which they differ. */
export interface Differing {
  readonly field: string | null;
}

export type Appended = 'imported' | 'present' | Differing;

/** One statement's worth of events, which are of one contract and have keys. */
export async function appendImports(
  trx: Transaction,
  schema: string,
  events: readonly NewEvent[],
): Promise<Appended[]> {
  const { type, schemaVersion } = events[0] as NewEvent;
  // pg takes arrays in binary, which spares it escaping every payload.
  const array = takesBinary(trx) ? textArray : (values: unknown): unknown => values;
  const keys = array(events.map((event) => event.key));
  const payloads = array(events.map((event) => event.payloadJson));
  const metadata = array(events.map((event) => withTrace(event).metadataJson));
  const times = plainArray(events.map((event) => event.occurredAt));
  const left = await sessionIn(trx, schema).rows(
    sql<{
      place: number;
      differs: boolean;
      field: string | null;
    }>`select * from @schema@.append_first(
      ${type}, ${schemaVersion}, ${keys}, ${payloads}::text[]::jsonb[], ${metadata}::text[]::jsonb[], ${times})`,
  );
  const results = events.map((): Appended => 'imported');
  for (const { place, differs, field } of left)
    results[place - 1] = isTrue(differs) ? { field } : 'present';
  return results;
}
