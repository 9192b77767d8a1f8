import { z } from 'zod';
import { plainArray } from '#core/database/arrays.js';
import { readChunk } from './chunks.js';
import type { Context } from './context.js';
import { seq } from './filter.js';
import type { DeliveryReport } from './reports.js';
import { parseRequest } from './request.js';

/** SQL for the `DeliveryRef` of a row of `event_deliveries`. */
export const refOf = (schema: string, row: string): string =>
  `jsonb_build_object('destination', ${row}.destination, 'seq', ${row}.event_seq::text, 'key', ${schema}.legible(${row}.key),
     'keyVersion', ${row}.key_version::text, 'state', ${row}.state)`;

/** SQL for the `DeliveryReport` of the row `d` of `event_deliveries`. */
export const reportOf = (schema: string): string =>
  `jsonb_build_object('destination', d.destination, 'state', d.state, 'attempts', d.attempts, 'lastError', d.last_error,
     'deliveredAt', ${schema}.iso(d.delivered_at), 'attemptedAt', ${schema}.iso(d.attempted_at), 'attemptError', d.attempt_error,
     'resetAt', ${schema}.iso(d.reset_at), 'skippedAt', ${schema}.iso(d.skipped_at),
     'waitsFor', (
       select ${refOf(schema, 'w')} from ${schema}.event_deliveries w
       where not d.processed and w.destination = d.destination and w.event_seq = (
         select o.event_seq from ${schema}.keys k, lateral (
           select event_seq from ${schema}.deliveries
           where destination = d.destination and key_id between k.id and k.id and not processed
           order by key_id, event_seq limit 1) o
         where k.key = d.key and o.event_seq < d.event_seq)))`;

/** SQL for the reports of all deliveries of the event `e`. */
export const deliveriesOf = (schema: string): string =>
  `(select coalesce(jsonb_agg(${reportOf(schema)} order by d.destination), '[]')::json
    from ${schema}.event_deliveries d where d.event_seq = e.seq)`;

const request = z.strictObject({ seqs: z.array(seq).max(200) });

export async function readDeliveries(
  context: Context,
  given: readonly string[],
): Promise<Record<string, DeliveryReport[]>> {
  const { seqs } = parseRequest(request, { seqs: given });
  const rows = await readChunk<{ seq: string; deliveries: DeliveryReport[] }>(
    context,
    `select seq, ${deliveriesOf(context.schema)} as deliveries from ${context.schema}.events e where seq = any ($1)`,
    [plainArray(seqs)],
  );
  return Object.fromEntries(rows.map(({ seq, deliveries }) => [seq, deliveries]));
}
