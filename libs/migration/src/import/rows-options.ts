import { z } from 'zod';
import { invalidConfig, parseOptions } from '#core/config';
import type { Contract } from '#core/events';
import { type Db, dbOption, schemaOption, type TrxOf } from '../database.js';
import { entityName } from '../ids/check-id.js';
import type { References, RowIds } from '../ids/row-ids.js';
import { callback, contractOption, IMPORT_OPTIONS, type ImportOptions } from './options.js';
import type { Rows } from './pages.js';

/** The argument of `importRows()`. */
export interface ImportRowsOptions<
  D extends Db = Db,
  Row = unknown,
  Column extends string = never,
> extends ImportOptions {
  readonly db: D;
  /** Default `outbox`. */
  readonly schema?: string;
  readonly source: Rows<Row>;
  /** Whether a row that differs from its import is present, not rejected. Default: true for SQL. */
  readonly live?: boolean;

  /** Makes the events. Text is turned into what its schema declares. */
  readonly contract?: Contract;
  /** In place of a contract: the payload is stored as it is. */
  readonly type?: string;
  /** The payload of a row. Default: the row. It may throw a `RejectedRow`. */
  readonly map?: (row: Row, ids: RowIds<Column>) => unknown;
  /** The column that names a row: the event's key after `keyPrefix`, and the entity's legacy id. */
  readonly key?: string;
  readonly keyPrefix?: string;

  /** The name under which the id map gives each row its `ids`. Without it, `ids` is empty. */
  readonly entity?: string;
  readonly references?: References<Column>;

  /** Writes your state for a row that goes in. It may be called again after a rollback. */
  readonly apply?: (trx: TrxOf<D>, row: Row, ids: RowIds<Column>) => unknown;
  /** The same for all such rows of a batch, so that one statement can write them. */
  readonly applyAll?: (
    trx: TrxOf<D>,
    items: readonly { readonly row: Row; readonly ids: RowIds<Column> }[],
  ) => unknown;
}

export type RowsOptions = ImportRowsOptions<Db, unknown, string>;

const OPTIONS = IMPORT_OPTIONS.extend({
  db: dbOption,
  schema: schemaOption,
  source: z.unknown(),
  live: z.boolean().optional(),
  contract: contractOption.optional(),
  type: z.string().optional(),
  map: callback.optional(),
  key: z.string().min(1).optional(),
  keyPrefix: z.string().optional(),
  entity: entityName.optional(),
  references: z.record(z.string(), entityName).optional(),
  apply: callback.optional(),
  applyAll: callback.optional(),
});

export function checkRowsOptions(options: RowsOptions): void {
  parseOptions(OPTIONS, options, []);
  const { contract, type, key, entity, references, apply, applyAll } = options;
  if ((contract === undefined) === (type === undefined))
    throw invalidConfig('give either contract, or type and key');
  for (const name of ['type', 'keyPrefix', 'entity'] as const) {
    if (options[name] !== undefined && key === undefined)
      throw invalidConfig(`${name} needs key, the column that names a row`);
  }
  if (references && entity === undefined) throw invalidConfig('references needs entity');
  if (references && 'id' in references)
    throw invalidConfig('references cannot have a column "id", as ids.id is the row\'s own');
  if (apply && applyAll) throw invalidConfig('give either apply or applyAll');
}
