import type { Difference, StoredEvent } from '#core/sink';

/** The columns of a row that are not what its event would write. Undefined if there is no row. */
export type Differing = readonly string[] | undefined;

/** What a mirror has for a key. */
export interface Mirrored {
  readonly differing: Differing;
  /** Its record of the key's version. */
  readonly recorded:
    { readonly keyVersion: string; readonly epoch?: number; readonly outboxId: string } | undefined;
  readonly rowId?: string;
}

export const PAGE_ROWS = 5000;

/** One difference, or none. */
export function inLog({ seq }: { seq: string }, differing: Differing): Difference[] {
  if (!differing) return [{ seq, kind: 'missing', detail: 'The store has no row for it.' }];
  if (differing.length === 0) return [];
  return [{ seq, kind: 'altered', detail: `The row differs in ${differing.join(', ')}.` }];
}

/** The same for the newest event of a key. */
export function inMirror(event: StoredEvent, outboxId: string, found: Mirrored): Difference[] {
  const { seq, tombstone } = event;
  const { differing, recorded, rowId } = found;
  const keyVersion = recorded?.keyVersion;
  const differs = (kind: Difference['kind'], detail: string): Difference[] => [
    { seq, kind, detail, keyVersion, epoch: recorded?.epoch, rowId },
  ];

  if (recorded && recorded.outboxId !== outboxId) {
    const detail =
      "Another outbox wrote this key. Only if that outbox no longer needs the row, delete the store's record of its version, then repair.";
    return [{ seq, kind: 'altered', detail, rowId, beyondRepair: true, ofOtherOutbox: true }];
  }
  if (tombstone && differing)
    return differs('altered', 'The key was deleted, but the store still has its row.');
  const [ofRow] = tombstone ? [] : inLog(event, differing);
  if (ofRow) return differs(ofRow.kind, ofRow.detail);
  if (keyVersion === event.keyVersion) return [];
  // The row is right for now, but an older event could undo that.
  return recorded
    ? differs('altered', "The store's record of this key's version belongs to another event.").map(
        (one) => ({
          ...one,
          onlyVersion: true,
        }),
      )
    : differs(
        tombstone ? 'missing' : 'altered',
        "The store has lost its record of this key's version.",
      );
}

/** To send an event again that would be refused mends nothing, and holds up its key. */
export function withMisfit(difference: Difference, column: string | undefined): Difference {
  if (column === undefined) return difference;
  const detail = `${difference.detail} The column ${column} cannot hold the event's value. Change its type, then repair.`;
  return { ...difference, detail, beyondRepair: true };
}

/** The cursor after a page that asked for `PAGE_ROWS`, or null if that was the last. */
export function nextAfter<Row>(rows: readonly Row[], cursor: (last: Row) => string): string | null {
  const last = rows[PAGE_ROWS - 1];
  return last ? cursor(last) : null;
}

/** A count as text. A damaged document can have anything in its place. */
export function countIn(value: unknown): string | null {
  const text = typeof value === 'string' || typeof value === 'number' ? String(value) : '';
  return /^\d{1,19}$/.test(text) ? text : null;
}
