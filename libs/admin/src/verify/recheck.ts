import { plainArray } from '#core/database/arrays.js';
import { printable } from '#core/describe-error.js';
import type { Difference } from '#core/sink.js';
import type { Context } from '../context.js';
import type { Finding } from '../reports.js';
import { type Expected, takenSql } from './expected.js';
import { countOrNull, type History, LOST, ordinalOf, predatesRestore } from './history.js';
import { probe } from './probe.js';
import type { Verdict } from './tally.js';

export interface Suspect {
  readonly event: Expected;
  readonly difference: Difference;
}

/** A suspect's delivery, as it is after the store was read. */
export interface Recheck {
  readonly seq: string;
  /** Every reset, skip and erasure raises it. */
  readonly generation: number;
  readonly erased: boolean;
  /** For a mirror: a newer event of the key has a delivery. */
  readonly superseded: boolean;
  /** For a mirror: how many events the key has had, and how many after this one are retained. */
  readonly written: string | null;
  readonly newer: string | null;
}

export async function recheck(
  context: Context,
  destination: string,
  isMirror: boolean,
  suspects: readonly Suspect[],
): Promise<Map<string, Recheck>> {
  const { schema } = context;
  const rows = await probe<Recheck>(
    context,
    `select s.seq, d.generation, d.erased,
       exists (select ${takenSql(schema, 'e.key')} and x.key_version > e.key_version offset 0) as superseded,
       (select version from ${schema}.keys where key = e.key) as written,
       (select count(*) from ${schema}.events where key = e.key and key_version > e.key_version) as newer
     from unnest($2::bigint[]) s (seq)
       left join lateral (select key, key_version from ${schema}.events where seq = s.seq and $3 offset 0) e on true,
       lateral (select * from ${schema}.deliveries where event_seq = s.seq and destination = $1 offset 0) d`,
    [destination, plainArray(suspects.map(({ event }) => event.seq)), isMirror],
  );
  return new Map(rows.map((row) => [row.seq, row]));
}

/**
 * The delivery was confirmed before the store was read. If it is the same afterwards, nothing that
 * the relay did in between explains the difference.
 */
export function judgeSuspect(
  { event, difference }: Suspect,
  now: Recheck | undefined,
  history: History,
): Verdict {
  if (now?.generation !== event.generation || now.superseded) return 'changed';
  const { seq, id, key } = event;
  const { kind } = difference;
  const detail = printable(difference.detail);
  const hopeless = (why: string): Finding => ({
    kind,
    seq,
    id,
    key,
    detail: why,
    repairable: false,
  });

  if (now.written !== null && event.keyVersion !== null) {
    const stored = countOrNull(difference.keyVersion);
    const isAhead = stored !== null && BigInt(stored) > BigInt(event.keyVersion);
    const wasWritten = !isAhead || ordinalOf(history, stored) <= BigInt(now.written);
    const gone =
      BigInt(now.written) - ordinalOf(history, event.keyVersion) - BigInt(now.newer ?? 0);
    // To send this event again could then bring back an old snapshot, or a deleted row.
    if (gone > 0 && wasWritten && BigInt(history.newestPruned ?? 0) > BigInt(seq)) return 'pruned';
    if (isAhead && wasWritten && history.backfilling) return 'backfill';
    // A repeat of the key's newest event is in the present epoch, and so replaces what an earlier one left.
    if (isAhead && (difference.epoch ?? Infinity) < history.epoch && !now.erased) {
      // It may as well be a newer event, which another destination wrote.
      if (history.shared && wasWritten) return 'shared';
      return { kind, seq, id, key, detail: LOST, repairable: !history.sideEffect, lost: true };
    }
    if (isAhead && predatesRestore(history, stored)) {
      if (event.tombstone && difference.onlyVersion) return 'deleted';
      const why = `${LOST} It has version ${stored}, and stays until the key is written again.`;
      return { kind: 'unexpected', seq: null, id: null, key, detail: why, repairable: false };
    }
    if (isAhead && !difference.beyondRepair) {
      const why = `The store has version ${stored}, above the outbox's ${event.keyVersion}, and ignores older ones. Delete its record of this key's version, then repair.`;
      return { ...hopeless(why), ...(history.epoch > 0 && { lost: true }) };
    }
  }
  if (now.erased)
    return hopeless('The event was erased, and this destination is not sent erasures.');
  return {
    kind,
    seq,
    id,
    key,
    detail,
    repairable: !difference.beyondRepair && !history.sideEffect,
  };
}
