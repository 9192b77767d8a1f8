import { sql } from 'kysely';
import { NOTHING } from '../builder.js';
import type { Filter, SendReport } from '../reports.js';
import { Blockers } from './blockers.js';
import { Bulk, type BulkRequest, CHANGED, type Step } from './bulk.js';
import type { Operator } from './chunks.js';
import { conditionsOf, fromEvents, needsDelivery, withoutContent } from './conditions.js';
import type { RunOptions } from './progress.js';

/** How many events `send` would find for this checked filter. */
export async function countNeverSent(
  // Without its run, whose position this count would overwrite.
  { outbox, actor }: Operator,
  { destination, ...events }: Filter,
  { signal }: RunOptions,
): Promise<number> {
  if (!destination || needsDelivery(events)) return 0;
  const operator = { outbox, actor };
  return (await addDeliveries(operator, destination, events, { dryRun: true }, { signal })).added;
}

type Counts = Step & Pick<SendReport, 'had' | 'notTaken'>;

/** From the oldest event, so that those of one key become owed in their order. */
export async function addDeliveries(
  operator: Operator,
  destination: string,
  filter: Filter,
  request: BulkRequest,
  options: RunOptions,
): Promise<SendReport> {
  const { dryRun = false } = request;
  const bulk = new Bulk(operator, request, {
    action: 'send',
    conditions: conditionsOf(filter),
    destination,
    detail: { filter: withoutContent(filter) },
  });
  const blockers = new Blockers(false);
  const chunks = bulk.run(options, async (trx, chosen) => {
    const sending = sql`, @schema@.send(${destination}, array_agg(event_seq) filter (where taken and not had)) as count`;
    const counts = await trx.one(
      sql<Counts>`with chosen as materialized (
          select event_seq, ${destination}::text as destination,
            @schema@.takes((select d from @schema@.destinations d where name = ${destination}), type, origin) as taken,
            exists (select from @schema@.deliveries d where d.event_seq = matched.event_seq and destination = ${destination} offset 0) as had
          ${fromEvents(chosen)})
        select count(*) filter (where had)::integer as had, count(*) filter (where not had and not taken)::integer as "notTaken",
          ${CHANGED} filter (where taken and not had) as changed ${dryRun ? NOTHING : sending}
        from chosen`,
    );
    await blockers.note(trx, counts.changed);
    return counts;
  });
  const left = { had: 0, notTaken: 0 };
  for await (const { had, notTaken } of chunks) {
    left.had += had;
    left.notTaken += notTaken;
  }
  return { dryRun, added: bulk.changed, ...left, ...blockers.report(), ...(await bulk.selected()) };
}
