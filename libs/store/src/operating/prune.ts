import { sql } from 'kysely';
import { durationMs } from '#core/config';
import { db, interval } from '../builder.js';
import type { Filter, Selected } from '../reports.js';
import type { Session } from '../session.js';
import { Bulk, type BulkRequest, type Step } from './bulk.js';
import type { Operator, RunOptions } from './chunks.js';
import { conditionsOf, fromEvents, withoutContent } from './conditions.js';

export interface PruneReport extends Pick<Selected, 'selection'> {
  readonly dryRun: boolean;
  readonly pruned: number;
  /** Events that are old enough and stay: owed or behind an owed one, in use, or the newest. */
  readonly kept: number;
}

interface Pruning extends BulkRequest {
  readonly olderThan: string;
  readonly compact: boolean;
  readonly filter: Filter;
}

export async function pruneEvents(
  operator: Operator,
  pruning: Pruning,
  options: RunOptions,
): Promise<PruneReport> {
  const { olderThan, compact, filter, dryRun = false } = pruning;
  // By the database's clock, which is the one that recorded the events.
  const age = interval(durationMs(olderThan) ?? null);
  const { cutoff } = await operator.outbox.one(
    sql<{ cutoff: string }>`select @schema@.iso(now() - ${age}) as cutoff`,
  );
  const bulk = new Bulk(operator, pruning, {
    action: compact ? 'compact' : 'prune',
    conditions: [...conditionsOf(filter), { sql: sql`recorded_at < ${cutoff}` }],
    destination: '',
    detail: { olderThan, filter: withoutContent(filter) },
    endsAt: (seq) => isYoung(operator.outbox, seq, cutoff),
  });
  const call = dryRun
    ? sql`(select json_agg(array['', seq::text] order by seq) from unnest(@schema@.prunable(seqs, ${compact})) seq) as changed`
    : sql`@schema@.prune(seqs, ${compact}) as count, null as changed`;
  await bulk.run(options, async (trx, chosen) => {
    const chunk = await trx.first(
      sql<Step & { matched: number }>`select ${call}, cardinality(seqs) as matched
        from (select array_agg(distinct event_seq) as seqs ${fromEvents(chosen)}) chosen where seqs is not null`,
    );
    if (!chunk) return { changed: null };
    return { ...chunk, spared: chunk.matched - (chunk.count ?? chunk.changed?.length ?? 0) };
  });
  const { selection } = await bulk.selected();
  return { dryRun, pruned: bulk.changed, kept: bulk.spared, ...(selection && { selection }) };
}

/** Events are recorded in about the order of their seqs, so an hourly run need not read the rest. */
async function isYoung(on: Session, seq: string, cutoff: string): Promise<boolean> {
  const event = await on.first(
    db
      .selectFrom('events')
      .select((eb) => eb('recorded_at', '>=', cutoff).as('young'))
      .where('seq', '>=', seq)
      .orderBy('seq')
      .limit(1),
  );
  return event?.young !== false;
}
