import type { NewEvent } from '#core/events';
import type { Differing } from '#store/migrating';
import type { Db, TrxOf } from '../database.js';
import { idsFor, type RowIds } from '../ids/row-ids.js';
import { RejectedRow } from '../row.js';
import { appendFirst } from './append-first.js';
import { blame, findColumn, isRowFault } from './blame.js';
import { RowEvents } from './row-events.js';
import type { RowsOptions } from './rows-options.js';
import { Seen } from './seen.js';
import type { Outcome, Target } from './target.js';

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
export class RowsTarget implements Target<Item, TrxOf<Db>> {
  readonly name: string;
  readonly #events: RowEvents;
  readonly #seen = new Seen();

  constructor(
    private readonly schema: string,
    private readonly options: RowsOptions,
  ) {
    const { contract, type = contract?.type, key, keyPrefix, entity, map } = options;
    this.name = JSON.stringify(['rows', type, key, keyPrefix, entity, map?.toString()]);
    this.#events = new RowEvents(options);
  }

  /** Does what needs no database, so that it can overlap with the batch before. */
  prepare(row: unknown): Item {
    const item: Item = { row, ids: NO_IDS };
    rejecting(item, () => {
      item.id = this.#events.idOf(row);
      if (this.options.entity === undefined)
        item.event = this.#events.eventOf(row, item.id, NO_IDS);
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
    const results = await appendFirst(trx, this.schema, events);
    await this.#apply(
      trx,
      items.filter((_, index) => results[index] === 'imported'),
    );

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

  async #giveIds(trx: TrxOf<Db>, items: readonly Item[]): Promise<void> {
    const { entity, references } = this.options;
    if (entity === undefined) return;
    const legacyIds = items.map(({ id }) => id as string);
    const rows = items.map(({ row }) => row as Record<string, unknown>);
    const ids = await idsFor(trx, this.schema, entity, legacyIds, rows, references);
    for (const [index, item] of items.entries()) {
      item.ids = ids[index] as RowIds<string>;
      rejecting(item, () => (item.event = this.#events.eventOf(item.row, item.id, item.ids)));
    }
  }

  async #apply(trx: TrxOf<Db>, items: readonly Item[]): Promise<void> {
    const { apply, applyAll } = this.options;
    if (apply) for (const { row, ids } of items) await apply(trx, row, ids);
    if (applyAll && items.length > 0) {
      await applyAll(
        trx,
        items.map(({ row, ids }) => ({ row, ids })),
      );
    }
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
