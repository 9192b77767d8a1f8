import { FerryboxError, quote } from '#core';
import { type Contract, decodePayload, type NewEvent } from '#core/events';
import { type Transaction, Outbox } from '#core/writer';
import { KeyHistory, type LinkedRecord } from '#store/migrating';
import { inTransaction } from '../database.js';
import { mapReferences } from '../ids/row-ids.js';
import type { Outcome, Target } from '../import/target.js';
import { toEvent } from '../import/to-event.js';
import { RejectedRow, type TextRow } from '../row.js';
import type { EntityContext } from './context.js';
import type { Arrival } from './definition.js';

type Prepared = Arrival<Contract, string> & { readonly event: NewEvent };

/** Brings an entity's legacy rows into the new service, as its state and as events. */
export class Arrivals implements Target<TextRow> {
  readonly name: string;
  readonly #outbox: Outbox;

  constructor(private readonly context: EntityContext) {
    this.name = `entity ${context.records.entity}`;
    this.#outbox = new Outbox({ schema: context.schema });
  }

  keyOf(row: TextRow): string {
    return this.context.legacy.idOf(row);
  }

  /**
   * Imports the rows whose records are not in yet, and never overwrites one. So a row may have been
   * read any time ago: whatever has happened to it since, the follower has applied or will apply.
   */
  async take(trx: Transaction, rows: readonly TextRow[]): Promise<Outcome[]> {
    const { records } = this.context;
    const legacyIds = rows.map((row) => this.keyOf(row));
    const taken = await records.take(trx, legacyIds);
    const fresh = rows.filter((_, index) => taken.has(legacyIds[index] as string));
    const prepare = await this.#preparer(trx, fresh);

    const arrivals: Prepared[] = [];
    const rejected: LinkedRecord[] = [];
    const outcomes = rows.map((row, index): Outcome => {
      const record = taken.get(legacyIds[index] as string);
      if (!record) return 'present';
      const result = prepare(row, record.id);
      if (result instanceof RejectedRow) rejected.push(record);
      else arrivals.push(result);
      return result instanceof RejectedRow ? result : 'imported';
    });

    await records.update(trx, rejected, 'undo the import');
    const events = await this.#apply(trx, arrivals);
    if (events.length > 0) await this.#outbox.append(trx, events);
    return outcomes;
  }

  async find(legacyId: string): Promise<LinkedRecord | undefined> {
    const { db, records } = this.context;
    return (await inTransaction(db, (trx) => records.byLegacyId(trx, [legacyId]))).get(legacyId);
  }

  /** The record, imported now if it was not before. An id that the monolith lacks leaves no trace. */
  async ensure(legacyId: string): Promise<LinkedRecord | undefined> {
    const { db, legacy, records } = this.context;
    const known = await this.find(legacyId);
    if (known?.imported) return known;
    const row = (await legacy.read([legacyId])).get(legacyId);
    if (!row) return undefined;
    return inTransaction(db, async (trx) => {
      const [outcome] = await this.take(trx, [row]);
      if (outcome instanceof RejectedRow) throw this.#rejection(legacyId, outcome);
      return (await records.byLegacyId(trx, [legacyId])).get(legacyId);
    });
  }

  /**
   * Makes the new service's state what the legacy rows are now. The records are locked before the rows
   * are read, so of two callers the later one reads the newer row, and no version has to be compared.
   */
  async refresh(trx: Transaction, locked: readonly LinkedRecord[]): Promise<void> {
    if (locked.length === 0) return;
    const { legacy, records, schema, definition } = this.context;
    const rows = await legacy.read(locked.map(({ legacyId }) => legacyId));
    const found = locked.map(({ legacyId }) => rows.get(legacyId)).filter((row) => !!row);
    const prepare = await this.#preparer(trx, found);
    const arrivals = locked.flatMap(({ id, legacyId }) => {
      const row = rows.get(legacyId);
      const result = row ? prepare(row, id) : [];
      if (result instanceof RejectedRow) throw this.#rejection(legacyId, result);
      return result;
    });
    const gone = locked.filter(({ legacyId, imported }) => imported && !rows.has(legacyId));

    // Deletions first, as they may free a value that has to be unique.
    for (const { id } of gone) await definition.deleted.apply?.(trx, id);
    const snapshots = await this.#apply(trx, arrivals);
    const events = [...gone.map(({ id }) => this.#tombstoneOf(id)), ...snapshots];
    await this.#outbox.append(trx, await new KeyHistory(trx, schema).onlyNews(events));
    // Also one that was deleted before it came, which an import may have read and not yet written.
    const newcomers = locked.filter(({ imported }) => !imported);
    await records.update(trx, newcomers, 'import');
  }

  /** Gives a function that makes the ids and the event of one of these rows, or says why it has none. */
  async #preparer(
    trx: Transaction,
    rows: readonly TextRow[],
  ): Promise<(row: TextRow, id: string) => Prepared | RejectedRow> {
    const { definition, recordsOf } = this.context;
    const { contract, references = {} } = definition;
    const referred = await mapReferences(trx, recordsOf, rows, references);
    return (row, id) => {
      try {
        const ids = { ...referred(row), id };
        const event = this.#withKeyOf(id, toEvent(contract, definition.map(row, ids), row));
        const payload = decodePayload(contract.schema, JSON.parse(event.payloadJson));
        return { row, ids, event, payload };
      } catch (error) {
        if (error instanceof RejectedRow) return error;
        throw error;
      }
    };
  }

  /** Writes the new service's state, and returns the events that go with it. */
  async #apply(trx: Transaction, arrivals: readonly Prepared[]): Promise<NewEvent[]> {
    const { definition } = this.context;
    if (arrivals.length > 0) await definition.applyAll?.(trx, arrivals);
    if (definition.apply)
      for (const { row, ids, payload } of arrivals) await definition.apply(trx, row, ids, payload);
    return arrivals.map(({ event }) => event);
  }

  #tombstoneOf(id: string): NewEvent {
    const { deleted } = this.context.definition;
    const payload = deleted.map ? deleted.map(id) : { id };
    const event = deleted.contract.create(payload, { tombstone: true, origin: 'import' });
    return this.#withKeyOf(id, event);
  }

  /** The bridge and a handover find a record's events by that key. */
  #withKeyOf(id: string, event: NewEvent): NewEvent {
    const { keyPrefix, records } = this.context;
    if (event.key === keyPrefix + id) return event;
    throw new FerryboxError(
      'invalid_config',
      `The ${quote(event.type)} event of the entity "${records.entity}" has the key ${quote(event.key ?? '')}, not ${quote(keyPrefix + id)}. Put ids.id in the payload, and set keyPrefix to what the contract puts before it.`,
    );
  }

  /** The same rejection, for a place that has no line to name the row by. */
  #rejection(legacyId: string, cause: RejectedRow): RejectedRow {
    const { column, message } = cause;
    const row = `Legacy ${this.context.records.entity} ${quote(legacyId)}`;
    const place = column === undefined ? row : `${row}, column ${quote(column)}`;
    return new RejectedRow(`${place}: ${message}`, { column, cause });
  }
}
