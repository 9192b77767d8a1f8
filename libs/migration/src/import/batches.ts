import { FerryboxError } from '#core';
import { patiently } from '../locks.js';
import { blame, findCause, isRowFault } from './blame.js';
import type { Outcome } from './target.js';

// Well under PostgreSQL's deadlock_timeout of a second, after which a live writer that waits for a
// batch could become the victim.
const LONGEST_BATCH_MS = 300;
// Smaller batches would be no quicker where it is the network that is slow.
const FEW_ROWS = 50;
const PATIENCE = { ms: 60_000, pauseMs: 100 };

const meetsLock = (error: unknown): unknown => findCause(error, /^(55P03|40P01)$/);

export interface Writing<Row> {
  /** One transaction. */
  readonly attempt: (rows: readonly Row[]) => Promise<Outcome[]>;
  readonly columnsOf: (row: Row) => unknown;
  readonly dryRun: boolean;
  readonly signal: AbortSignal;
}

/** Cuts rows into transactions: smaller ones around a bad row or a lock, and larger ones after. */
export class Batches<Row> {
  #size: number;
  #sinceFault = 0;

  constructor(
    private readonly limit: number,
    private readonly writing: Writing<Row>,
  ) {
    this.#size = limit;
  }

  /** The outcomes, in the order of the rows. */
  async write(rows: readonly Row[]): Promise<Outcome[]> {
    const all: Outcome[] = [];
    while (all.length < rows.length) {
      const batch = rows.slice(all.length, all.length + this.#size);
      const startedAt = performance.now();
      let outcomes: Outcome[];
      try {
        outcomes = await this.#attempt(batch);
        this.#sinceFault += batch.length;
        this.#resize(batch.length, performance.now() - startedAt);
      } catch (error) {
        outcomes = await this.#narrow(batch, error);
        // Bad rows are likely to go on as they came. Half their distance seldom meets the next.
        this.#size = Math.min(Math.ceil((this.#sinceFault + outcomes.length) / 2), this.#size);
        this.#sinceFault = 0;
      }
      for (const outcome of outcomes) all.push(outcome);
    }
    return all;
  }

  #resize(rows: number, ms: number): void {
    const inTime = Math.max(FEW_ROWS, Math.ceil((rows * LONGEST_BATCH_MS) / ms));
    // The short last batch of a page says little about how long a whole one takes.
    if (rows < this.#size && ms <= LONGEST_BATCH_MS) return;
    this.#size = Math.min(this.limit, inTime, this.#size * 2);
  }

  /** Halves a batch that failed. Returns the outcomes up to and with the first row that does. */
  async #narrow(batch: readonly Row[], failure: unknown): Promise<Outcome[]> {
    const outcomes: Outcome[] = [];
    let failedFrom = 0;
    for (let end = batch.length; outcomes.length < end;) {
      if (!isRowFault(failure) && !meetsLock(failure)) throw failure;
      const done = outcomes.length;
      // A dry run keeps nothing, so it takes the earlier rows again, which this one may clash with.
      const from = this.writing.dryRun ? 0 : done;
      if (end === done + 1 && failedFrom === from && isRowFault(failure))
        return [...outcomes, blame(failure, this.writing.columnsOf(batch[done] as Row))];
      if (end === done + 1 && from < done && !isRowFault(failure)) break;

      const middle = Math.ceil((done + end) / 2);
      try {
        const taken = await this.#attempt(batch.slice(from, middle));
        for (const outcome of taken.slice(done - from)) outcomes.push(outcome);
      } catch (error) {
        [failure, failedFrom, end] = [error, from, middle];
      }
    }
    return outcomes;
  }

  /** A single row waits for its locks, in short turns that let their holder pass. */
  async #attempt(rows: readonly Row[]): Promise<Outcome[]> {
    const attempt = (): Promise<Outcome[]> => {
      this.writing.signal.throwIfAborted();
      return this.writing.attempt(rows);
    };
    if (rows.length > 1) return attempt();
    return patiently(PATIENCE, attempt, meetsLock).catch((error: unknown) => {
      if (!meetsLock(error)) throw error;
      throw new FerryboxError(
        'lock_timeout',
        'The import stopped, because a transaction has held one of its keys or rows for a minute. End that transaction, and run the import again.',
      );
    });
  }
}
