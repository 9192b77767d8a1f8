import { FerryboxError, invalidRequest, quote } from '#core';
import type { Transaction } from '#core/writer';
import { IdMapRows, type LinkedRecord, type MappedRecord } from '#store/migrating';
import { checkId, ENTITY_NAME, ENTITY_NAME_RULE, type Id } from './check-id.js';

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;

/** Proposes the new id of a legacy record. */
export type NewId = (legacyId: string) => Id;

/** One entity's rows of the id map, with the rule for its new ids. */
export class Records extends IdMapRows {
  constructor(
    schema: string,
    entity: string,
    private readonly newId?: NewId,
  ) {
    if (typeof entity !== 'string' || !ENTITY_NAME.test(entity))
      throw invalidRequest(`The name of an entity ${ENTITY_NAME_RULE}.`);
    super(schema, entity);
  }

  /** The record of each legacy id. One that has none is given a new id. */
  async map(trx: Transaction, legacyIds: readonly string[]): Promise<Map<string, LinkedRecord>> {
    const known = await this.byLegacyId(trx, legacyIds);
    const lacking = (): string[] => [...new Set(legacyIds)].filter((id) => !known.has(id));
    for (const record of await this.#insert(trx, lacking(), false))
      known.set(record.legacyId, record);
    // A statement of its own, to see the rows of those who were quicker.
    for (const [legacyId, record] of await this.byLegacyId(trx, lacking()))
      known.set(legacyId, record);
    const [taken] = lacking();
    if (taken === undefined) return known;
    throw new FerryboxError(
      'invalid_config',
      `newId() gives the ${this.entity} ${quote(taken)} an id that another has. Have it return a different id for each.`,
    );
  }

  /** Marks the records as imported, and returns those that were not. Of racing callers, one gets each. */
  async take(trx: Transaction, legacyIds: readonly string[]): Promise<Map<string, LinkedRecord>> {
    const taken = await this.#insert(trx, legacyIds, true);
    const fresh = new Set(taken.map(({ legacyId }) => legacyId));
    const others = legacyIds.filter((id) => !fresh.has(id));
    const known = await this.map(trx, others);
    const referred = [...known.values()].filter(({ imported }) => !imported);
    const still = (await this.relock(trx, referred)).filter(({ imported }) => !imported);
    const rest = await this.update(trx, still, 'import');
    return new Map([...taken, ...rest].map((record) => [record.legacyId, record]));
  }

  /** Keeps the record with the new service until the transaction ends. An unknown id is a new record. */
  async claim(trx: Transaction, id: string, isNew = false): Promise<void> {
    let [record] = await this.lock<MappedRecord>(trx, [id]);
    // A uuid column would take it for the record's id.
    if (!record && UUID.test(id) && id !== id.toLowerCase())
      [record] = await this.lock<MappedRecord>(trx, [id.toLowerCase()]);
    if (!record && this.newId && !isNew) {
      throw new FerryboxError(
        'not_owner',
        `The ${this.entity} ${quote(id)} is unknown, and newId() may give its id to one of the monolith's. Hand that over first, or pass { isNew: true } for a record of your own.`,
      );
    }
    if (!record) {
      await this.bear(trx, [id]);
      [record] = await this.lock<MappedRecord>(trx, [id]);
    }
    if (record?.owner === 'new') return;
    const state = record?.owner === 'moving' ? 'is being handed over' : 'belongs to the monolith';
    throw new FerryboxError(
      'not_owner',
      `The ${this.entity} ${quote(id)} ${state}. Send the write through the cut-over, or hand the record over first.`,
    );
  }

  /** Locks these records, and returns them as they are now. */
  relock(trx: Transaction, records: readonly LinkedRecord[]): Promise<LinkedRecord[]> {
    const ids = records.map(({ id }) => id);
    return this.lock(trx, ids);
  }

  #insert(
    trx: Transaction,
    legacyIds: readonly string[],
    imported: boolean,
  ): Promise<LinkedRecord[]> {
    const { newId } = this;
    const ids = newId ? legacyIds.map((legacyId) => checkId(newId(legacyId))) : [];
    return this.insert(trx, legacyIds, ids, imported);
  }
}
