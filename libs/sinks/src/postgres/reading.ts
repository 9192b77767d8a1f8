import pg from 'pg';
import { versionsTable } from '#clients';
import { type Database, type Query, quoteTable } from '#clients/postgres';
import type {
  Difference,
  RowPage,
  StoredEvent,
  StoredRow,
  StoreReader,
  WriteContext,
} from '#core/sink';
import { nextAfter, PAGE_ROWS } from '../differences.js';

/** Each column's type by its name. It is empty if the table is missing. */
export type Types = ReadonlyMap<string, string>;

/** A store's table, in a transaction that only reads. */
export interface Look {
  readonly query: Query;
  readonly table: string;
  readonly types: Types;
}

/** The calls of a `StoreReader`. `list` is made only if the table is there. */
export interface Reading {
  compare(look: Look, events: readonly StoredEvent[], outboxId: string): Promise<Difference[]>;
  list(look: Look, after: string | null): Promise<RowPage>;
}

export function readerOf(db: Database, table: string, reading: Reading): StoreReader {
  const read = <T>(context: WriteContext, work: (look: Look) => Promise<T>): Promise<T> =>
    db.transaction(async (query) => {
      // Without statistics, the planner would read a whole table for each row that it looks up.
      await query('set transaction read only; set local jit = off; set local enable_seqscan = off');
      return work({ query, table, types: await typesOf(query, table) });
    }, context);

  return {
    compare: (events, context) =>
      read(context, (look) => reading.compare(look, events, context.outboxId)),
    list: (after, context) =>
      read(context, async (look) =>
        look.types.size > 0 ? reading.list(look, after) : { rows: [], next: null },
      ),
  };
}

/** Lists a table in the order of the column `by`, which is among `columns`. */
export function listingBy(by: 'id' | 'key', columns: string): Reading['list'] {
  return async ({ query, table }, after) => {
    const rows = await query<StoredRow>(
      `select ${columns}, key_version::text as "keyVersion" from ${quoteTable(table)}
       where ${by} ${after === null ? 'is not null' : '> $1'} order by ${by} limit ${PAGE_ROWS}`,
      after === null ? [] : [after],
    );
    return { rows, next: nextAfter(rows, (last) => last[by] ?? '') };
  };
}

export async function typesOf(query: Query, table: string): Promise<Types> {
  const rows = await query<{ name: string; type: string }>(
    `select attname as name, format_type(atttypid, atttypmod) as type
     from pg_attribute where attrelid = to_regclass($1) and attnum > 0 and not attisdropped`,
    [quoteTable(table)],
  );
  return new Map(rows.map(({ name, type }) => [name, type]));
}

/** A JSON array of the names whose condition holds. */
export function namesWhere(conditions: readonly (readonly [name: string, sql: string])[]): string {
  const names = conditions.map(
    ([name, sql]) => `case when ${sql} then ${pg.escapeLiteral(name)} end`,
  );
  return `to_json(array_remove(array[${names.join(', ')}]::text[], null))`;
}

/** A mirror's table of versions, or an empty relation in place of a missing one. */
export async function versionsOf(query: Query, table: string): Promise<string> {
  const versions = versionsTable(table);
  const types = await typesOf(query, versions);
  if (types.has('epoch')) return quoteTable(versions);
  if (types.size > 0) return `(select *, null::bigint as epoch from ${quoteTable(versions)})`;
  return `(select '' as key, 0::bigint as key_version, 0::bigint as epoch, null::uuid as outbox_id, null::jsonb as row_key, 0::bigint as row_seq where false)`;
}
