import { z } from 'zod';
import { duration, durationMs } from '#core/config/schedule.js';
import { only } from '#core/database/database.js';
import { conditionsOf, fromEvents } from './conditions.js';
import type { Context, RunOptions } from './context.js';
import { Bulk, type BulkRequest, bulkRequest, type Step } from './bulk.js';
import { parseRequest } from './request.js';
import { checkFilter, withoutContent } from './filter.js';
import type { Filter, Selected } from './reports.js';

export interface PruneRequest extends BulkRequest {
  /** Only events that were recorded longer ago than this, such as `90d`. */
  readonly olderThan: string;
  /** Only events that have a newer one of their key and type. */
  readonly compact?: boolean;
  readonly filter?: Filter;
}

export interface PruneReport extends Pick<Selected, 'selection'> {
  readonly dryRun: boolean;
  readonly pruned: number;
  /** Events that are old enough and stay: owed or behind an owed one, in use, or the newest. */
  readonly kept: number;
}

const schema = bulkRequest.extend({
  olderThan: duration,
  compact: z.boolean().default(false),
});

/** Safe to run from several processes at once, and to stop at any point. */
export async function prune(
  context: Context,
  request: PruneRequest,
  options: RunOptions,
): Promise<PruneReport> {
  const { olderThan, compact, filter: given, ...how } = parseRequest(schema, request);
  const filter = await checkFilter(context, given);
  // By the database's clock, which is the one that recorded the events.
  const { cutoff } = only(
    await context.db.query<{ cutoff: string }>(
      `select ${context.schema}.iso(now() - $1 * interval '1 ms') as cutoff`,
      [durationMs(olderThan)],
    ),
  );
  const conditions = [
    ...conditionsOf(filter, context.schema),
    { sql: 'recorded_at < ?', values: [cutoff] },
  ];
  const bulk = new Bulk(context, how, {
    action: compact ? 'compact' : 'prune',
    conditions,
    destination: '',
    detail: { olderThan, filter: withoutContent(filter) },
    endsAt: (seq) => isYoung(context, seq, cutoff),
  });
  const call = how.dryRun
    ? `(select json_agg(array['', seq::text] order by seq) from unnest(${context.schema}.prunable(seqs, $1)) seq) as changed`
    : `${context.schema}.prune(seqs, $1) as count, null as changed`;
  const chunks = bulk.run(options, async (query, chosen) => {
    const { sql, values } = fromEvents(context.schema, chosen, [compact]);
    const [chunk] = await query<Step & { matched: number }>(
      `select ${call}, cardinality(seqs) as matched
       from (select array_agg(distinct event_seq) as seqs ${sql}) chosen where seqs is not null`,
      values,
    );
    return chunk ?? { changed: null, matched: 0 };
  });

  let kept = 0;
  for await (const { matched, count, changed } of chunks)
    kept += matched - (count ?? changed?.length ?? 0);
  const { selection } = await bulk.selected();
  return { dryRun: how.dryRun, pruned: bulk.changed, kept, ...(selection && { selection }) };
}

/** Events are recorded in about the order of their seqs, so an hourly run need not read the rest. */
async function isYoung(context: Context, seq: string, cutoff: string): Promise<boolean> {
  const [event] = await context.db.query<{ young: boolean }>(
    `select recorded_at >= $2 as young from ${context.schema}.events where seq >= $1 order by seq limit 1`,
    [seq, cutoff],
  );
  return event?.young ?? true;
}
