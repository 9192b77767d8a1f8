import { z } from 'zod';
import { parseOptions } from '#core/config';
import type { Contract, OutputOf } from '#core/events';
import { entityName } from '../ids/check-id.js';
import type { NewId } from '../ids/records.js';
import type { References, RowIds } from '../ids/row-ids.js';
import { callback, contractOption as contract } from '../import/options.js';
import type { LegacySide } from '../legacy/open.js';
import type { Columns } from '../legacy/table.js';
import type { TextRow } from '../row.js';

/** A legacy row on its way in, with the payload of its event. */
export interface Arrival<C extends Contract = Contract, Column extends string = never> {
  readonly row: TextRow;
  readonly ids: RowIds<Column>;
  readonly payload: OutputOf<C['schema']>;
}

/** One kind of record, as both sides keep it. */
export interface EntityDefinition<
  Trx,
  C extends Contract = Contract,
  Column extends string = never,
> {
  /** Its name in the id map. */
  readonly name: string;
  readonly legacy: LegacySide;
  /** A record's events have this and its new id for their key. Default: the name and `/`. */
  readonly keyPrefix?: string;
  /** Default: a version 7 UUID. */
  readonly newId?: NewId;
  /** The columns that hold legacy ids, each with the name of its entity. */
  readonly references?: References<Column>;

  /** A whole snapshot of a record. */
  readonly contract: C;
  /** Makes its payload. Text is then converted to the types that the contract declares. */
  map(row: TextRow, ids: RowIds<Column>): unknown;
  /** Inserts or updates the new service's state, in the transaction of the event. */
  apply?(trx: Trx, row: TextRow, ids: RowIds<Column>, payload: OutputOf<C['schema']>): unknown;
  /** The same for a batch, which is far quicker in one statement. */
  applyAll?(trx: Trx, arrivals: readonly Arrival<C, Column>[]): unknown;

  /** For a record that the monolith has deleted. Its event is a tombstone. */
  readonly deleted: {
    readonly contract: Contract;
    /** Makes its payload. Default `{ id }`. */
    map?(id: string): unknown;
    apply?(trx: Trx, id: string): unknown;
  };

  /** How the new service's changes are written back. */
  readonly bridge?: {
    /** More contracts with the same payload, such as that of a record's first event. */
    readonly contracts?: readonly Contract<C['schema']>[];
    /** Makes the legacy columns. Put new ids in those that refer to other records. */
    map(payload: OutputOf<C['schema']>): Columns;
  };
}

const schema = z
  .strictObject({
    name: entityName,
    // Checked when it is opened.
    legacy: z.custom((side) => Object(side) === side, 'must say where the monolith keeps it'),
    keyPrefix: z.string().optional(),
    newId: callback.optional(),
    references: z
      .record(z.string(), entityName)
      .refine(
        (columns) => !('id' in columns),
        'cannot hold "id", which is the record\'s own in ids. Use newId',
      )
      .optional(),
    contract,
    map: callback,
    apply: callback.optional(),
    applyAll: callback.optional(),
    deleted: z.strictObject({ contract, map: callback.optional(), apply: callback.optional() }),
    bridge: z.strictObject({ contracts: z.array(contract).optional(), map: callback }).optional(),
  })
  .refine(({ apply, applyAll }) => !(apply && applyAll), 'give apply or applyAll, not both');

export function checkDefinition(definition: unknown): void {
  parseOptions(schema, definition, ['entity']);
}
