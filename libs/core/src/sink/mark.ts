import type { WriteContext } from './sink.js';

/**
 * A small record that a store keeps next to its data, for one destination of one outbox. The relay
 * uses it to notice that the store was restored, emptied or swapped, or that it holds events which the
 * source lacks.
 */
export interface StoreMark {
  /** The text of the last claim. */
  readonly token: string;
  /** How many batches the store has counted. */
  readonly batches: number;
  /** The highest `newest` of the stamps since the last claim, compared as ASCII text. Empty if none. */
  readonly newest: string;
  /** The last `latest` of those stamps that was not null. Empty if none. */
  readonly latest: string;
  /** The store had data after its last batch or claim, and that is now gone or was replaced. */
  readonly damaged: boolean;
}

/** The relay's request to a sink to create or replace its store's `StoreMark`. */
export interface MarkClaim {
  /** The token that the mark must still have, or null if there must be no mark. */
  readonly replaces: string | null;
  readonly token: string;
  /** The mark's count is raised to this, and never lowered. */
  readonly batches: number;
}

/**
 * The part of a sink that reads and writes its store's marks. Each mark is named by `context.outboxId`
 * and `context.firstName`.
 */
export interface StoreMarks {
  /** It changes nothing. A store that does not exist is empty, and has no mark. */
  read(
    context: WriteContext,
  ): Promise<{ readonly mark: StoreMark | null; readonly empty: boolean }>;
  /**
   * Creates or replaces the mark in one step, with no `newest`, no `latest` and no damage. If the
   * mark is not the one that `replaces` names, it does nothing.
   */
  claim(claim: MarkClaim, context: WriteContext): Promise<void>;
  /** @internal When the data's table was made, if `damaged` cannot show that it was replaced. Null if there is none. */
  madeAt?(context: WriteContext): Promise<string | null>;
  /** @internal If the store is in the source database, hands it over from the outbox that this was copied from. `source` is that database's `loginKey()`. */
  inherit?(parentId: string, source: string, context: WriteContext): Promise<void>;
}

/**
 * The change that a batch makes to the store's `StoreMark`, atomically with its data. If the mark is
 * missing or damaged, has another token, or counts fewer than `batches`, the sink writes nothing and
 * throws `StoreChanged`.
 */
export interface MarkStamp {
  readonly token: string;
  readonly batches: number;
  readonly newest: string;
  readonly latest: string | null;
  /** The sink adds one to the mark's count, and passes the result to this. */
  counted(batches: number): void;
}

/**
 * Thrown by a sink when its store's `StoreMark` does not match the batch's `MarkStamp`. The relay inspects the
 * store and tries again.
 */
export class StoreChanged extends Error {
  override readonly name = 'StoreChanged';

  constructor() {
    super(
      'The store has changed since the relay last checked it. The relay checks it again, and then retries',
    );
  }
}

/** Thrown by `StoreMarks`: the sink may write its data, but lacks the right to keep a mark. The message has the remedy. */
export class Unmarkable extends Error {
  override readonly name = 'Unmarkable';
}
