import { countOrNull, type History, type Stray } from '#store/verifying';
import { LOST, ordinalOf, predatesRestore } from './history.js';
import type { Verdict } from './tally.js';

const MAYBE_LOST =
  'The outbox has no such event. It may have been lost when the source failed over or was restored from a backup.';

/** `ours` says that the mirror has the row from this outbox, in an earlier epoch. */
export function judgeStray(stray: Stray, history: History, ours: boolean): Verdict {
  const { row, retained, displaced, written } = stray;
  const { id = null, key } = row;
  const unexpected = (detail: string): Verdict =>
    history.shared
      ? 'shared'
      : { kind: 'unexpected', seq: null, id, key, detail, repairable: false };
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
    return { kind: 'unexpected', seq: null, id, key, detail: LOST, repairable: true, lost: true };
  if (history.epoch > 0 && !history.shared && (isMirror ? version : seq) !== null)
    return {
      kind: 'unexpected',
      seq: null,
      id,
      key,
      detail: MAYBE_LOST,
      repairable: false,
      lost: true,
    };

  const place = isMirror ? version : seq;
  if (place !== null && !displaced && predatesRestore(history, place)) return unexpected(LOST);
  return unexpected(`The outbox has no such ${isMirror && written === null ? 'key' : 'event'}.`);
}

function isPruned({ prunedFrom, prunedTo }: History, seq: string | null): boolean {
  if (seq === null || prunedFrom === null || prunedTo === null) return false;
  return BigInt(prunedFrom) <= BigInt(seq) && BigInt(seq) <= BigInt(prunedTo);
}
