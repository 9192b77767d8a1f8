import { printable } from '#core';
import type { Difference } from '#core/sink';
import type { Finding } from '#store/reports';
import {
  countOrNull,
  type Expected,
  type History,
  type Recheck,
  type Stray,
} from '#store/verifying';
import type { Verdict } from './tally.js';

/** Which of its key's events has this version, counting from 1. */
function ordinalOf({ lifts }: History, version: string): bigint {
  return BigInt(version) - BigInt(lifts.findLast((lift) => BigInt(lift) < BigInt(version)) ?? 0);
}

/** Whether a seq or version was handed out before the source last had its versions lifted. */
function predatesRestore({ lifts }: History, number: string): boolean {
  return BigInt(number) < BigInt(lifts.at(-1) ?? 0);
}

const LOST = 'Its event was lost when the source failed over or was restored from a backup.';

interface Suspect {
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
  const finding: Finding = { kind, seq, id, key, detail, repairable: false };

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
      return { ...finding, detail: LOST, repairable: !history.sideEffect, lost: true };
    }
    if (isAhead && predatesRestore(history, stored)) {
      if (event.tombstone && difference.onlyVersion) return 'deleted';
      const why = `${LOST} The row has version ${stored}, and stays until you append a new event for its key.`;
      return { kind: 'unexpected', seq: null, id: null, key, detail: why, repairable: false };
    }
    if (isAhead && !difference.beyondRepair) {
      const why = `The store has version ${stored}, above the outbox's ${event.keyVersion}, and ignores older ones. Delete its record of this key's version, then repair.`;
      return { ...finding, detail: why, ...(history.epoch > 0 && { lost: true }) };
    }
  }
  if (now.erased)
    return {
      ...finding,
      detail: 'The event was erased, and this destination is not sent erasures.',
    };
  return { ...finding, repairable: !difference.beyondRepair && !history.sideEffect };
}

const MAYBE_LOST =
  'The outbox has no such event. It may have been lost when the source failed over or was restored from a backup.';

/** `ours` says that the mirror has the row from this outbox, in an earlier epoch. */
export function judgeStray(stray: Stray, history: History, ours: boolean): Verdict {
  const { row, retained, displaced, written } = stray;
  const { id = null, key } = row;
  const finding = { kind: 'unexpected', seq: null, id, key } as const;
  const unexpected = (detail: string): Verdict =>
    history.shared ? 'shared' : { ...finding, detail, repairable: false };
  if (retained) {
    return history.backfilling
      ? 'backfill'
      : unexpected('Its event is in the outbox, but was never owed to this destination.');
  }
  const isMirror = history.keeps === 'mirror';
  if (isMirror && key === null) return unexpected('No key of the outbox has written this row.');

  const [seq, version] = [countOrNull(row.seq), countOrNull(row.keyVersion)];
  const wasWritten =
    key === null || (written !== null && ordinalOf(history, version ?? '0') <= BigInt(written));
  const mayBePruned = isMirror
    ? history.newestPruned !== null
    : !displaced && isPruned(history, seq);
  if (wasWritten && mayBePruned) return 'pruned';

  // The row of a key that the outbox knows may be all that is left of a pruned event, or another destination's.
  const needless = written === null || (history.prunedTo === null && !history.shared);
  if (ours && needless && !history.sideEffect && !history.backfilling)
    return { ...finding, detail: LOST, repairable: true, lost: true };

  const place = isMirror ? version : seq;
  if (history.epoch > 0 && !history.shared && place !== null)
    return { ...finding, detail: MAYBE_LOST, repairable: false, lost: true };
  if (place !== null && !displaced && predatesRestore(history, place)) return unexpected(LOST);
  return unexpected(`The outbox has no such ${isMirror && written === null ? 'key' : 'event'}.`);
}

function isPruned({ prunedFrom, prunedTo }: History, seq: string | null): boolean {
  if (seq === null || prunedFrom === null || prunedTo === null) return false;
  return BigInt(prunedFrom) <= BigInt(seq) && BigInt(seq) <= BigInt(prunedTo);
}
