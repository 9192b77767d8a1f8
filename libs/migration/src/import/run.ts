import { AsyncResource } from 'node:async_hooks';
import { codeOf, cutBySize, describeError, FerryboxError } from '#core';
import { execute, flush } from '#core/writer';
import { Checkpoint, type Place } from '#store/migrating';
import { type Db, inTransaction } from '../database.js';
import { RejectedRow } from '../row.js';
import { Batches } from './batches.js';
import type { ImportOptions, ImportReport, Rejection } from './options.js';
import { ReadAhead } from './pages.js';
import { BATCH_BYTES, sizeOf } from './size.js';
import type { Entry, Source } from './source.js';
import type { Outcome, Target } from './target.js';
import { Throttle } from './throttle.js';

const DEFAULT_BATCH_SIZE = 1000;
const KEPT_REJECTIONS = 100;
const MAX_TEXT = 2000;
const NOT_PERMITTED = '42501';

// A batch that meets a lock gives way, so that a live writer does not lose a deadlock to it.
const GIVE_WAY = "set local lock_timeout = '50ms'";

class RolledBack extends Error {
  constructor(readonly outcomes: Outcome[]) {
    super('A dry run keeps nothing');
  }
}

/** Moves the rows into the target, a batch per transaction. It may be stopped and run again. */
export class Run<Row> {
  readonly #counts = { read: 0, imported: 0, present: 0, rejected: 0 };
  readonly #rejections: Rejection[] = [];
  readonly #dryRun: boolean;
  readonly #signal: AbortSignal;
  readonly #checkpoint: Checkpoint | undefined;
  /** The next transaction saves it. */
  #unsaved: Place | undefined;

  constructor(
    private readonly db: Db,
    schema: string,
    private readonly source: Source<Row>,
    private readonly target: Target<Row>,
    private readonly options: ImportOptions,
  ) {
    this.#dryRun = options.dryRun ?? false;
    this.#signal = options.signal ?? new AbortController().signal;
    const { fingerprint } = source;
    if (fingerprint !== undefined && !this.#dryRun)
      this.#checkpoint = new Checkpoint(schema, target.name, fingerprint);
  }

  async toEnd(): Promise<ImportReport> {
    const checkpoint = this.#checkpoint;
    try {
      this.#signal.throwIfAborted();
      const mark = checkpoint && (await inTransaction(this.db, (trx) => checkpoint.read(trx)));
      const resumedAfter = mark?.rows ?? 0;
      this.#counts.read = this.#counts.present = resumedAfter;
      await this.#copy(mark?.position);
      if (checkpoint) await inTransaction(this.db, (trx) => checkpoint.clear(trx));
      return { dryRun: this.#dryRun, ...this.#counts, resumedAfter, rejections: this.#rejections };
    } catch (error) {
      this.#signal.throwIfAborted();
      throw stopped(error, this.#counts.read);
    }
  }

  async #copy(after: string | undefined): Promise<void> {
    const { batchSize = DEFAULT_BATCH_SIZE, rowsPerSecond, onProgress } = this.options;
    const throttle = new Throttle(rowsPerSecond);
    const size = Math.min(batchSize, throttle.burst);
    const pages = new ReadAhead(this.source.pages(size, after), this.#signal);
    const batches = new Batches<Row>(size, {
      attempt: (rows) => this.#take(rows, pages),
      columnsOf: (row) => this.target.columnsOf?.(row) ?? row,
      dryRun: this.#dryRun,
      signal: this.#signal,
    });

    for await (const page of pages) {
      await throttle.admit(page.entries.length, this.#signal);
      for (const entries of cutBySize(page.entries, BATCH_BYTES, ({ row }) => sizeOf(row)))
        await this.#write(batches, entries);
      const counts = this.#counts;
      // It never passes a rejected row, so a resumed run meets that again.
      if (page.position !== undefined && counts.rejected === 0)
        this.#unsaved = { position: page.position, rows: counts.read };
      await onProgress?.({ ...counts, fraction: page.fraction ?? null });
    }
  }

  /** One transaction. A dry run's is checked as its commit would be, and rolled back. */
  async #take(rows: readonly Row[], pages: ReadAhead<unknown>): Promise<Outcome[]> {
    // Bound here, so that a source which reads through the same layer does not join this transaction.
    const readAhead = AsyncResource.bind(() => pages.begin());
    const outcomes = await inTransaction(this.db, async (trx) => {
      await execute(trx, GIVE_WAY);
      // Only once the batch is on its way, or parsing would keep the database waiting for it.
      const reading = setImmediate(readAhead);
      const taken = await this.target.take(trx, rows).finally(() => clearImmediate(reading));
      if (taken.length !== rows.length) throw new Error('The target gave no outcome for each row');
      if (this.#unsaved) await this.#checkpoint?.save(trx, this.#unsaved);
      if (!this.#dryRun) return taken;
      await flush(trx);
      await execute(trx, 'set constraints all immediate');
      throw new RolledBack(taken);
    }).catch((error: unknown) => {
      if (error instanceof RolledBack) return error.outcomes;
      throw error;
    });
    this.#unsaved = undefined;
    return outcomes;
  }

  /** Counts in the order of the source, with the rows that could not be read in their places. */
  async #write(batches: Batches<Row>, entries: readonly Entry<Row>[]): Promise<void> {
    const rows = entries.map(({ row }) => row).filter((row) => !(row instanceof RejectedRow));
    const outcomes = await batches.write(rows as Row[]);

    let next = 0;
    for (const { line, row } of entries) {
      let outcome = row instanceof RejectedRow ? row : (outcomes[next++] as Outcome);
      if (typeof outcome === 'string')
        outcome = this.target.review?.(row as Row, line, outcome) ?? outcome;
      if (typeof outcome === 'string') this.#count(outcome);
      else await this.#reject(line, this.#keyOf(row), outcome);
    }
  }

  #count(outcome: 'imported' | 'present' | 'rejected'): void {
    this.#counts.read++;
    this.#counts[outcome]++;
  }

  async #reject(line: number, key: string | undefined, why: RejectedRow): Promise<void> {
    const message = short(why.message) ?? '';
    const rejection = { line, column: short(why.column), key: short(key), message };
    this.#count('rejected');
    if (this.#rejections.length < KEPT_REJECTIONS) this.#rejections.push(rejection);
    await this.options.onRejected?.(rejection);
  }

  #keyOf(row: Row | RejectedRow): string | undefined {
    try {
      return row instanceof RejectedRow ? undefined : this.target.keyOf(row);
    } catch (error) {
      if (error instanceof RejectedRow) return undefined;
      throw error;
    }
  }
}

function short(text: string | undefined): string | null {
  if (text === undefined) return null;
  return text.length > MAX_TEXT ? `${text.slice(0, MAX_TEXT)}...` : text;
}

function stopped(cause: unknown, read: number): unknown {
  if (cause instanceof FerryboxError) return cause;
  const why = describeError(cause).replace(/\.$/, '');
  const remedy =
    codeOf(cause) === NOT_PERMITTED
      ? 'The role needs grant_migration(), and the right to write your own tables'
      : 'The rows that were imported stay imported. Fix the cause, and run the import again';
  const message = `The import stopped after ${read.toLocaleString('en')} rows: ${why}. ${remedy}.`;
  return new FerryboxError('import_stopped', message, { cause });
}
