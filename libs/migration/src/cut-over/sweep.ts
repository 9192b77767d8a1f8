import { setTimeout as sleep } from 'node:timers/promises';
import { describeError } from '#core';
import type { LinkedRecord, MappedRecord, Side } from '#store/migrating';
import { inTransaction } from '../database.js';
import type { EntityContext } from '../entity/context.js';
import { isBusy } from '../locks.js';
import { RejectedRow, type TextRow } from '../row.js';
import { ask, type Flag } from './flag.js';
import { type Handover, headedFor } from './handover.js';

/** The options of `CutOver.handOver()`. */
export interface HandOverOptions {
  /** Asked in place of the cut-over's flag. */
  readonly flag?: Flag;
  readonly onProgress?: (report: HandOverReport) => void;
  readonly signal?: AbortSignal;
}

/** The result of `CutOver.handOver()`. */
export interface HandOverReport {
  readonly toNew: number;
  readonly toLegacy: number;
  /** The records that are not where the flag wants them. */
  readonly failed: number;
  /** The first hundred of those. */
  readonly failures: readonly {
    readonly id: string | null;
    readonly legacyId: string | null;
    readonly message: string;
  }[];
}

// Small, since neither side can write a batch's records while it moves.
const BATCH_SIZE = 100;
const LISTED_FAILURES = 100;
const BUSY_TRIES = 4;
const BUSY_PAUSE_MS = 250;

const isLinked = (record: MappedRecord): record is LinkedRecord => record.legacyId !== null;

/** One pass over all of an entity's records, which puts each where the flag wants it. */
export class Sweep {
  readonly #report = {
    toNew: 0,
    toLegacy: 0,
    failed: 0,
    failures: [] as HandOverReport['failures'][number][],
  };

  constructor(
    private readonly context: EntityContext,
    private readonly handover: Handover,
    private readonly options: HandOverOptions & { readonly flag: Flag },
  ) {}

  async run(): Promise<HandOverReport> {
    const { db, legacy, records } = this.context;
    // If rows were lost, a handover would delete the copies that are left of them.
    for await (const page of this.#pages()) await this.handover.inspect(page.filter(isLinked));
    // The legacy table lacks the records that are deleted, and the id map those that are not imported.
    for await (const page of this.#pages()) await this.#place(await this.#linked(page));
    for await (const { entries } of legacy.source.pages(BATCH_SIZE)) {
      const legacyIds = entries.flatMap(({ row, line }) => this.#idOf(row, line));
      const page = await inTransaction(db, (trx) => records.map(trx, legacyIds));
      await this.#place(
        [...page.values()].filter(({ imported, owner }) => !imported && owner === 'legacy'),
      );
    }
    return this.#report;
  }

  async *#pages(): AsyncGenerator<MappedRecord[]> {
    const { db, records } = this.context;
    for (let after = ''; ;) {
      this.options.signal?.throwIfAborted();
      const page = await inTransaction(db, (trx) => records.page(trx, after, BATCH_SIZE));
      if (page.length === 0) return;
      after = (page.at(-1) as MappedRecord).id;
      yield page;
    }
  }

  #idOf(row: TextRow | RejectedRow, line: number): string[] {
    try {
      if (row instanceof RejectedRow) throw row;
      return [this.context.legacy.idOf(row)];
    } catch (error) {
      this.#fail(
        { id: null, legacyId: null },
        `Row ${line} of the legacy table: ${describeError(error)}`,
      );
      return [];
    }
  }

  /** The flag is asked by legacy id, which a record that was created here may still need. */
  async #linked(page: readonly MappedRecord[]): Promise<LinkedRecord[]> {
    const { db, records } = this.context;
    const failed = new Set<string>();
    for (const record of page.filter((one) => !isLinked(one))) {
      await this.handover.bridge.introduce(record).catch((error: unknown) => {
        failed.add(record.id);
        this.#fail(record, error);
      });
    }
    const ids = page.map(({ id }) => id).filter((id) => !failed.has(id));
    const known = await inTransaction(db, (trx) => records.byId(trx, ids));
    return [...known.values()].filter(isLinked);
  }

  async #place(page: readonly LinkedRecord[]): Promise<void> {
    const { flag, signal, onProgress } = this.options;
    signal?.throwIfAborted();
    const wanted = await Promise.all(
      page.map(
        async (record) =>
          (await ask(flag, this.context.records.entity, record.legacyId)) ?? headedFor(record),
      ),
    );
    for (const to of ['legacy', 'new'] as const) {
      const misplaced = page.filter(({ owner }, index) => wanted[index] === to && owner !== to);
      await this.#move(misplaced, to);
    }
    onProgress?.({ ...this.#report });
  }

  async #move(records: readonly LinkedRecord[], to: Side, tries = 1): Promise<void> {
    const failures = await this.handover.move(records, to);
    this.#report[to === 'new' ? 'toNew' : 'toLegacy'] += records.length - failures.size;
    const busy: LinkedRecord[] = [];
    for (const [record, error] of failures) {
      if (isBusy(error) && tries < BUSY_TRIES) busy.push(record);
      else this.#fail(record, error);
    }
    if (busy.length === 0) return;
    await sleep(BUSY_PAUSE_MS);
    await this.#move(busy, to, tries + 1);
  }

  #fail({ id, legacyId }: Record<'id' | 'legacyId', string | null>, error: unknown): void {
    if (++this.#report.failed > LISTED_FAILURES) return;
    const message = describeError(error, this.context.legacy.secrets);
    this.#report.failures.push({ id, legacyId, message });
  }
}
