import { invalidRequest } from '#core';
import type { Transaction } from '#core/writer';
import { type Db, inTransaction } from '../database.js';
import { checkId, type Id } from './check-id.js';
import type { Records } from './records.js';

const MAX_IDS = 100_000;

/** Maps legacy ids to new ids and back. Results are in the order of the ids that you pass, and never change. */
export class IdMap {
  /** @internal */
  constructor(
    private readonly db: Db,
    private readonly recordsOf: (entity: string) => Records,
  ) {}

  /**
   * Returns the new ids. A record that is not imported yet gets its id now. If you pass `trx`, that id
   * is final once the transaction commits.
   */
  async toNew(entity: string, legacyIds: readonly Id[], trx?: Transaction): Promise<string[]> {
    const given = checkIds(legacyIds);
    const records = await this.#within(trx, (open) => this.recordsOf(entity).map(open, given));
    return given.map((legacyId) => records.get(legacyId)?.id as string);
  }

  /** Returns the legacy ids, with null for a record that has none, or none yet. */
  async toLegacy(
    entity: string,
    ids: readonly Id[],
    trx?: Transaction,
  ): Promise<(string | null)[]> {
    const given = checkIds(ids);
    const records = await this.#within(trx, (open) => this.recordsOf(entity).byId(open, given));
    return given.map((id) => records.get(id)?.legacyId ?? null);
  }

  #within<T>(trx: Transaction | undefined, work: (trx: Transaction) => Promise<T>): Promise<T> {
    return trx ? work(trx) : inTransaction(this.db, work);
  }
}

function checkIds(ids: unknown): string[] {
  if (Array.isArray(ids) && ids.length <= MAX_IDS) return Array.from(ids, checkId);
  throw invalidRequest(
    `The id map takes an array of up to ${MAX_IDS} ids. Put one id in brackets, and split more over several calls.`,
  );
}
