import { printable } from '#core';
import type { Difference } from '#core/sink';
import type { Finding } from '#store/reports';
import { countOrNull, type Expected, type History, type Recheck } from '#store/verifying';
import { LOST, ordinalOf, predatesRestore } from './history.js';
import type { Verdict } from './tally.js';

export interface Suspect {
  readonly event: Expected;
  readonly difference: Difference;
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
