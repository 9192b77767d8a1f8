import { cutBySize, quote } from '#core';
import { invalidConfig } from '#core/config';
import type { NewEvent } from '#core/events';
import { type Appended, appendImports, type Differing } from '#store/migrating';
import type { Db, TrxOf } from '../database.js';
import { ID_RULE, idText } from '../ids/check-id.js';
import { Records } from '../ids/records.js';
import { mapReferences, type RowIds } from '../ids/row-ids.js';
import { RejectedRow } from '../row.js';
import { fieldNames } from '../text/for-contract.js';
import { blame, findColumn, isRowFault } from './blame.js';
import { speller, valueIn } from './columns.js';
import type { RowsOptions } from './rows-options.js';
import { Seen } from './seen.js';
import { BATCH_BYTES } from './size.js';
import type { Outcome, Target } from './target.js';
import { asItIs, toEvent } from './to-event.js';

/** A row, and what has been made of it so far. */
export interface Item {
  readonly row: unknown;
  id?: string;
  ids: RowIds<string>;
  event?: NewEvent;
  rejection?: RejectedRow;
  differing?: Differing;
}

const NO_IDS = Object.freeze({}) as RowIds<string>;

/** The target of `importRows`: an event for each row, and the caller's own state. */
export class RowsTarget implements Target<Item> {
  readonly name: string;
  readonly #create: (input: unknown, row: unknown) => NewEvent;
  readonly #seen = new Seen();

  constructor(
    private readonly schema: string,
    private readonly options: RowsOptions,
  ) {
    const { contract, type = contract?.type, key, keyPrefix, entity, map } = options;
    this.name = JSON.stringify(['rows', type, key, keyPrefix, entity, map?.toString()]);
    const spell = speller(contract && !map ? fieldNames(contract.schema) : []);
    this.#create = contract
      ? (input, row) => toEvent(contract, spell(input), row)
      : asItIs(type ?? '');
  }

  /** Does what needs no database, so that it can overlap with the batch before. */
  prepare(row: unknown): Item {
    const item: Item = { row, ids: NO_IDS };
    rejecting(item, () => {
      item.id = this.#idOf(row);
      if (this.options.entity === undefined) item.event = this.#eventOf(row, item.id, NO_IDS);
    });
    return item;
  }

  keyOf({ id, event }: Item): string | undefined {
    return event?.key ?? (id === undefined ? id : (this.options.keyPrefix ?? '') + id);
  }

  columnsOf({ row }: Item): unknown {
    return row;
  }

  async take(trx: TrxOf<Db>, all: readonly Item[]): Promise<Outcome[]> {
    await this.#giveIds(trx, all.filter(isSound));
    const items = all.filter(isSound);
    const events = items.map(({ event }) => event as NewEvent);
    // An event goes in if its key has had none but imports of other types, decided under the key's lock.
    let results: Appended[] = [];
    for (const run of cutBySize(events, BATCH_BYTES, (event) => event.payloadJson.length))
      results = results.concat(await appendImports(trx, this.schema, run));
    const imported = items.filter((_, index) => results[index] === 'imported');
    await this.#apply(trx, imported);

    let next = 0;
    return all.map((item) => {
      if (item.rejection) return item.rejection;
      const result = results[next++];
      item.differing = typeof result === 'object' ? result : undefined;
      return result === 'imported' ? result : 'present';
    });
  }

  /** The outbox cannot tell twins apart in a dry run, or by what their payloads leave out. */
  review({ row, event, differing }: Item, line: number, outcome: 'imported' | 'present'): Outcome {
    const { dryRun, live, key: keyColumn } = this.options;
    const key = event?.key as string;
    const twin = outcome === 'present' || dryRun ? this.#seen.find(key, row) : undefined;
    if (twin?.same) return 'present';
    if (!twin && (!differing || live)) {
      this.#seen.note(key, row, line);
      return outcome;
    }
    const message = twin
      ? `Line ${twin.line} has the same key and other values. Remove one of the two, or give it a key of its own.`
      : 'Its key was imported with other values, and an import changes nothing. Remove the row, or append the change as an event.';
    const column = findColumn(row, differing?.field ?? undefined, undefined) ?? keyColumn;
    return new RejectedRow(message, { column });
  }

  /** The value of the key column, if there is such a column. It throws a `RejectedRow`, as does `#eventOf`. */
  #idOf(row: unknown): string | undefined {
    const { key: column } = this.options;
    if (column === undefined) return undefined;
    const value = valueIn(row, column);
    if (value === undefined || value === null || (typeof value === 'string' && !value.trim()))
      throw new RejectedRow('The key is empty. Give the row one.', { column });
    // Its live events would have the key without. A table's ids are what they are, and cannot be mended.
    if (typeof value === 'string' && value !== value.trim() && !this.options.live)
      throw new RejectedRow(
        `The key ${quote(value)} has a space at its start or end. Remove that.`,
        { column },
      );
    return this.#checked(value);
  }

  #eventOf(row: unknown, id: string | undefined, ids: RowIds<string>): NewEvent {
    const { map, key: column, keyPrefix } = this.options;
    const input = map ? map(row, ids) : row;
    if (map && typeof (Object(input) as Partial<Promise<unknown>>).then === 'function')
      throw invalidConfig(
        'map must return the payload, not a promise. Look things up in the source',
      );
    const event = this.#create(input, row);
    if (event.key !== null && keyPrefix === undefined) return event;
    if (id === undefined)
      throw invalidConfig('the contract has no key. Give it one, or name a column with key');

    const key = keyPrefix ? this.#checked(keyPrefix + id) : id;
    if (event.key === null || event.key === key) return { ...event, key };
    // Under another key than its live events, a snapshot could be taken for the newer.
    throw new RejectedRow(
      `The contract gives this row the key ${quote(event.key)}, not ${quote(key)}. Choose the column and the prefix that agree with it.`,
      { column },
    );
  }

  #checked(key: unknown): string {
    const text = idText(key);
    if (text !== undefined) return text;
    throw new RejectedRow(`The key must be ${ID_RULE}.`, { column: this.options.key });
  }

  async #giveIds(trx: TrxOf<Db>, items: readonly Item[]): Promise<void> {
    const { entity, references = {} } = this.options;
    if (entity === undefined) return;
    const legacyIds = items.map(({ id }) => id as string);
    const rows = items.map(({ row }) => row);
    const recordsOf = (name: string): Records => new Records(this.schema, name);
    const referred = await mapReferences(trx, recordsOf, rows, references);
    const own = await recordsOf(entity).map(trx, legacyIds);
    // A bad reference fails the batch before any row of it is mapped.
    for (const item of items)
      item.ids = { ...referred(item.row), id: own.get(item.id as string)?.id as string };
    for (const item of items) {
      rejecting(item, () => (item.event = this.#eventOf(item.row, item.id, item.ids)));
    }
  }

  async #apply(trx: TrxOf<Db>, items: readonly Item[]): Promise<void> {
    const { apply, applyAll } = this.options;
    if (apply) for (const { row, ids } of items) await apply(trx, row, ids);
    if (!applyAll || items.length === 0) return;
    const given = items.map(({ row, ids }) => ({ row, ids }));
    await applyAll(trx, given);
  }
}

const isSound = (item: Item): boolean => item.rejection === undefined;

function rejecting(item: Item, work: () => unknown): void {
  try {
    work();
  } catch (error) {
    if (!isRowFault(error)) throw error;
    item.rejection = blame(error, item.row);
  }
}
