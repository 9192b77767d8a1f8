import pg from 'pg';
import { type Database, type Query, quoteTable } from '#clients/postgres';
import { quote } from '#core';
import type { Difference, StoredEvent, WriteContext } from '#core/sink';
import { inMirror } from '../differences.js';
import { versionsTable } from './versions.js';

/** Each column's type by its name. It is empty if the table is missing. */
export type Types = ReadonlyMap<string, string>;

export function reading<T>(
  db: Database,
  context: WriteContext,
  work: (query: Query) => Promise<T>,
): Promise<T> {
  return db.transaction(async (query) => {
    // Without statistics, the planner would read a whole table for each row that it looks up.
    await query('set transaction read only; set local jit = off; set local enable_seqscan = off');
    return work(query);
  }, context);
}

export async function typesOf(query: Query, table: string): Promise<Types> {
  const rows = await query<{ name: string; type: string }>(
    `select attname as name, format_type(atttypid, atttypmod) as type
     from pg_attribute where attrelid = to_regclass($1) and attnum > 0 and not attisdropped`,
    [quoteTable(table)],
  );
  return new Map(rows.map(({ name, type }) => [name, type]));
}

/** A value as it would be after it was put in a column. The table may be the user's own. */
export function castTo(table: string, types: Types, column: string, value: string): string {
  const type = types.get(column);
  if (type) return `${value}::${type}`;
  throw new Error(`${quote(table)} has no column ${quote(column)}. Add it.`);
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

/** What a mirror has for one event. */
export interface Found {
  readonly seq: string;
  readonly differing: string[] | null;
  readonly key_version: string | null;
  readonly epoch: number | null;
  readonly outbox_id: string;
  readonly row_id?: string | null;
}

export function differencesOf(
  events: readonly StoredEvent[],
  found: readonly Found[],
  { outboxId }: WriteContext,
): Difference[] {
  const bySeq = new Map(events.map((event) => [event.seq, event]));
  return found.flatMap(({ seq, differing, key_version, epoch, outbox_id, row_id }) =>
    inMirror(bySeq.get(seq) as StoredEvent, outboxId, {
      differing: differing ?? undefined,
      recorded:
        key_version === null
          ? undefined
          : { keyVersion: key_version, epoch: epoch ?? undefined, outboxId: outbox_id },
      rowId: row_id ?? undefined,
    }),
  );
}
