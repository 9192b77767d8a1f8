import { sql } from 'kysely';
import { plainArray } from '#clients/postgres';
import { durationMs } from '#core/config';
import { db, interval, isAmong } from '../builder.js';
import type { Filter, SelectionReport } from '../reports.js';
import type { Session } from '../session.js';
import { Bulk, type BulkRequest, type Step } from './bulk.js';
import type { Operator, RunOptions } from './chunks.js';
import { type Condition, conditionsOf, fromEvents, withoutContent } from './conditions.js';
import { LONG_RUN, type Place, PrunedRuns } from './pruned-runs.js';

/** The result of `Admin.prune()`. */
export interface PruneReport extends Pick<SelectionReport, 'selection'> {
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
  const runs = new PrunedRuns();
  await bulk.run(
    options,
    (trx, chosen) => pruneChunk(trx, chosen, pruning, runs),
    ({ removed }) => runs.add(removed),
  );
  const { selection } = await bulk.selected();
  return { dryRun, pruned: bulk.changed, kept: bulk.spared, ...(selection && { selection }) };
}

/** `removed` has those of long histories. A dry run takes what it would remove for gone. */
async function pruneChunk(
  trx: Session,
  chosen: readonly Condition[],
  { compact, dryRun }: Pruning,
  runs: PrunedRuns,
): Promise<Step & { removed: Place[] }> {
  const { seqs, long, server } = await trx.one(
    sql<{ seqs: string[] | null; long: Place[]; server: string }>`
      select seqs, pg_postmaster_start_time()::text as server, (
          select coalesce(json_agg(array[k.id, e.key_version, e.seq]::text[] order by e.seq), '[]') from unnest(seqs) s (seq),
            lateral (select seq, key, key_version from @schema@.events where seq = s.seq and key_version > ${LONG_RUN} offset 0) e,
            lateral (select id from @schema@.keys where key = e.key offset 0) k) as long
      from (select array_agg(distinct event_seq) as seqs ${fromEvents(chosen)}) chosen`,
  );
  if (!seqs) return { changed: null, removed: [] };

  const given = sql`${plainArray(seqs)}::bigint[], ${compact}, ${runs.describe(server, long)}`;
  if (dryRun) {
    const free = await trx.column(
      sql`select seq from (select @schema@.prunable(${given}) offset 0) f (seqs), unnest(seqs) seq order by seq`,
    );
    const isFree = new Set(free);
    return {
      changed: free.map((seq) => ['', seq]),
      spared: seqs.length - free.length,
      removed: long.filter(([, , seq]) => isFree.has(seq)),
    };
  }
  const { count } = await trx.one(sql<{ count: number }>`select @schema@.prune(${given}) as count`);
  const left = new Set(
    count < seqs.length && long.length > 0
      ? await trx.column(sql`select seq from @schema@.events where ${isAmong(seqs)}`)
      : [],
  );
  const removed = long.filter(([, , seq]) => !left.has(seq));
  return { changed: null, count, spared: seqs.length - count, removed };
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
