import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import { db, NEWEST_SEQ } from '../builder.js';
import type { OutboxStore, Session } from '../session.js';
import { OlderWriters } from './older-writers.js';

const CHUNK_ROWS = 2000;
const CHUNK_BYTES = 2_000_000;
const MAX_REST_MS = 100;
const RENAME_PAUSE_MS = 500;
const LOCKED_ROW_PAUSE_MS = 100;

export interface BackfillOptions {
  readonly signal: AbortSignal;
  /** Called on every look at the transactions that the backfill has to wait for. */
  readonly onWait?: (transactions: readonly string[]) => void;
}

/**
 * Gives a destination the deliveries of its history, and returns whether that is complete. It can
 * be stopped at any point, and run by several processes at once.
 */
export async function runBackfills(
  outbox: OutboxStore,
  destination: string,
  options: BackfillOptions,
): Promise<boolean> {
  for (;;) {
    const next = await outbox.first(
      db
        .selectFrom('backfills')
        .select((eb) => [
          'id',
          'resets',
          eb('last_seq', 'is not', null).as('bounded'),
          eb
            .exists(
              eb.selectFrom('destinations').select('name').where('successor', '=', destination),
            )
            .as('renaming'),
        ])
        .where('destination', '=', destination)
        .orderBy('id')
        .limit(1),
    );
    if (!next) return true;
    if (options.signal.aborted) return false;
    // No chunk can be inserted until the rename is over, and trying would hold up its steps.
    if (next.renaming) await sleep(RENAME_PAUSE_MS);
    else if (next.bounded) {
      const startedAt = performance.now();
      if (!next.resets) await insertChunk(outbox, next.id);
      else if (!(await outbox.value<boolean>('reset_for_rule', [next.id])))
        await sleep(LOCKED_ROW_PAUSE_MS);
      // Resting for as long again still outruns delivery, and leaves room for live events.
      await sleep(Math.min(performance.now() - startedAt, MAX_REST_MS));
    } else await bound(outbox, next.id, options);
  }
}

/** Waits until every event that lacks a delivery has committed, then notes the last seq. */
async function bound(
  outbox: Session,
  id: string,
  { signal, onWait }: BackfillOptions,
): Promise<void> {
  const writers = new OlderWriters(outbox);
  for (let pause = 5; ; pause = Math.min(pause * 2, 250)) {
    const open = await writers.remaining();
    if (open.length === 0) break;
    onWait?.(open);
    if (signal.aborted) return;
    await sleep(pause);
  }
  await outbox.rows(
    db
      .updateTable('backfills')
      .set({ last_seq: NEWEST_SEQ })
      .where('id', '=', id)
      .where('last_seq', 'is', null),
  );
}

/** A chunk is cut by stored size too, because measuring a payload means reading it. */
async function insertChunk(outbox: OutboxStore, id: string): Promise<void> {
  await outbox.transaction(async (trx) => {
    await trx.call('lock_history');
    await trx.rows(
      sql`with backfill as materialized (
       select b.id, b.live_from, b.destination, b.occurred_from, b.done_seq, b.last_seq, d as taker,
         -- Worked out once: the stored value would be decompressed again for every event.
         b.live_seqs * int8multirange(int8range(b.done_seq + 1, null)) as live_seqs,
         @schema@.like_patterns(b.types) as patterns,
         @schema@.like_patterns(b.except_types) as except_patterns
       from @schema@.backfills b join @schema@.destinations d on d.name = b.destination
       where b.id = ${id}
         -- Until a rename is over, some of its deliveries are under its former name.
         and not exists (select from @schema@.destinations where successor = d.name)
       for update of b
     ), chunk as materialized (
       select e.* from backfill b, lateral (
         select *, sum(pg_column_size(payload)) over (order by seq) - pg_column_size(payload) as before
         from @schema@.events
         -- With no history to look for, it jumps to the next seq that had not committed.
         where seq >= case when b.occurred_from = 'infinity' then lower(b.live_seqs) else b.done_seq + 1 end
           and seq <= b.last_seq
         order by seq limit ${sql.lit(CHUNK_ROWS)}) e
       where e.before < ${sql.lit(CHUNK_BYTES)}
     ), inserted as (
       insert into @schema@.deliveries (destination, event_seq, key_id, lane, history, bytes, retry_at, due_at, inherited)
       select b.destination, e.seq, k.id, @schema@.lane_of(k.id, e.seq), true,
         octet_length(e.payload::text) + octet_length(e.metadata::text),
         s.deliver_at, greatest(s.deliver_at, now()),
         e.recorded_at < b.live_from and (s.deliver_at > b.live_from) is not true
       from backfill b, chunk e
         left join lateral (select id from @schema@.keys where key = e.key offset 0) k on true
         left join lateral (
           select deliver_at, cancelled_at from @schema@.schedules where e.key is null and event_seq = e.seq offset 0) s on true
       where e.type like any (b.patterns) and not e.type like any (b.except_patterns)
         and @schema@.takes_origin(b.taker, e.origin) and s.cancelled_at is null
         and (e.occurred_at >= b.occurred_from or e.seq <@ b.live_seqs)
         and not exists (
           select from @schema@.deliveries d
           where d.event_seq = e.seq and d.destination = b.destination offset 0)
       on conflict do nothing
     ), advanced as (
       update @schema@.backfills set done_seq = (select max(seq) from chunk)
       where id = (select id from backfill) and exists (select from chunk)
     )
     delete from @schema@.backfills
     where id = (select id from backfill) and not exists (select from chunk)`,
    );
  });
}
