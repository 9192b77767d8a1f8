import { type CommonDestinationOptions, invalidConfig, parseOptions } from '#core/config';
import type { Transaction } from '#core/writer';
import type { StrayWrite } from '#store/migrating';
import { CutOver, type CutOverOptions } from '../cut-over/cut-over.js';
import { Feed } from '../feed/feed.js';
import { checkId, type Id } from '../ids/check-id.js';
import { IMPORT_OPTIONS, type ImportOptions, type ImportReport } from '../import/options.js';
import { Run } from '../import/run.js';
import { Arrivals } from './arrivals.js';
import { Bridge } from './bridge.js';
import type { EntityContext } from './context.js';
import { bridgeDestination, type EntityDestination, followerDestination } from './destinations.js';

/** One kind of record on its way out of the monolith. `Migration.entity()` makes it. */
export class Entity<Trx> {
  readonly #context: EntityContext;

  /** @internal */
  constructor(context: EntityContext) {
    this.#context = context;
  }

  /** Imports every legacy row that is not imported yet. It is safe to kill, to repeat and to run concurrently. */
  async import(options: ImportOptions = {}): Promise<ImportReport> {
    const { db, schema, legacy } = this.#context;
    parseOptions(IMPORT_OPTIONS, options, []);
    return new Run(db, schema, legacy.source, new Arrivals(this.#context), options).toEnd();
  }

  /**
   * Imports one record if it is not imported yet, and returns its new id. Returns undefined if the
   * monolith has no such record.
   */
  async ensureMigrated(legacyId: Id): Promise<string | undefined> {
    return (await new Arrivals(this.#context).ensure(checkId(legacyId)))?.id;
  }

  /**
   * Starts recording the monolith's writes, for `follower()`. If some records are imported already, a
   * relay reads them all again. On PostgreSQL, run `ferrybox capture add` instead.
   */
  addCapture(): Promise<void> {
    return new Feed(this.#context).add();
  }

  /** Stops recording the monolith's writes, and removes what `addCapture()` added to the monolith's database. */
  removeCapture(): Promise<void> {
    return new Feed(this.#context).remove();
  }

  /** A destination that brings the monolith's changes here. It is for the monolith's outbox on PostgreSQL, and otherwise for the new service's. */
  follower(options: CommonDestinationOptions = {}): EntityDestination {
    if (!(options.imports ?? !options.sideEffect)) {
      throw invalidConfig(
        "a follower must take imports, or it would miss the monolith's changes. Remove imports and sideEffect from its options",
      );
    }
    return { ...followerDestination(this.#context), ...options };
  }

  /** The oldest 1,000 reports of writes that the monolith made after a handover, where no fence could refuse them. */
  strayWrites(): Promise<StrayWrite[]> {
    return new Feed(this.#context).strays();
  }

  /** Forgets these reports, once you have dealt with them. */
  dismissStrayWrites(reports: readonly Pick<StrayWrite, 'id'>[]): Promise<void> {
    return new Feed(this.#context).dismiss(reports);
  }

  /** A destination for the new service's outbox, which writes its changes to the legacy table. */
  bridge(options: CommonDestinationOptions = {}): EntityDestination {
    return { ...bridgeDestination(this.#context, this.#bridge()), ...options };
  }

  /** Routes reads and writes by owner, and hands records over. It needs `bridge.map`. */
  cutOver(options: CutOverOptions = {}): CutOver<Trx> {
    return new CutOver(this.#context, this.#bridge(), options);
  }

  /**
   * Call it first in every transaction that writes a record, with its new id. It throws `not_owner`
   * unless the new service owns the record, and keeps it from changing hands until the commit.
   */
  async claim(trx: Transaction, id: Id, options: { isNew?: boolean } = {}): Promise<void> {
    await this.#context.records.claim(trx, checkId(id), options.isNew);
  }

  #bridge(): Bridge {
    const { name, bridge } = this.#context.definition;
    if (bridge) return new Bridge(this.#context, bridge);
    throw invalidConfig(
      `the entity "${name}" does not say how its changes go back to the monolith. Give it bridge.map`,
    );
  }
}
