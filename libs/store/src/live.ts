import { plainArray } from '#clients/postgres';
import type { StoredEvent } from '#core/sink';
import type { Session } from './session.js';

/** Seqs from the first to the last. */
export type Span = readonly [first: number, last: number];

/** Transaction ids: the oldest that is still open, and the next to be given out. */
export interface OpenTransactions {
  readonly oldest: number;
  readonly next: number;
}

/** The id is null before the first event. */
export interface Position {
  readonly seq: number;
  readonly id: string | null;
}

export interface LiveStart extends Position {
  readonly gaps: readonly Span[];
  /** An open transaction may have events from before those gaps. */
  readonly blind: boolean;
}

export interface LivePage {
  /** Every event, with its content only if that was asked for. */
  readonly seen: readonly (Position & { readonly event: StoredEvent | null })[];
  readonly more: boolean;
  readonly open: OpenTransactions;
}

export const beginLive = (on: Session): Promise<LiveStart> => on.value('begin_live');

/** Null if the source no longer has the event at that position. */
export function readLive(
  on: Session,
  { seq, id }: Position,
  gaps: readonly Span[],
  types: readonly string[],
): Promise<LivePage | null> {
  const [firsts, lasts] = [gaps.map(([first]) => first), gaps.map(([, last]) => last)];
  return on.value('read_live', [seq, id, plainArray(firsts), plainArray(lasts), types]);
}
