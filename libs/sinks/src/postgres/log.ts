import { EVENT_FIELDS } from '#clients';
import { createTable, type Database, type Query, quoteTable } from '#clients/postgres';
import { codeOf, quote } from '#core';
import { StoreChanged, type StoredEvent, type WriteContext } from '#core/sink';
import { Target, type Values } from './careful/target.js';
import { beginCarefulWrite, isPlain, isPlainSql } from './careful/traits.js';
import { writeCarefully } from './careful/write.js';
import { MarkTable, valuesOf } from './marks.js';
import { ROWS, toRows } from './rows.js';
import type { Store } from './store.js';

const COLUMNS = {
  seq: 'bigint not null',
  id: 'uuid primary key',
  type: 'text not null',
  schema_version: 'integer not null',
  key: 'text',
  key_version: 'bigint',
  payload: 'jsonb not null',
  metadata: 'jsonb not null',
  tombstone: 'boolean not null',
  origin: 'text',
  occurred_at: 'timestamptz not null',
  recorded_at: 'timestamptz not null',
};

export const LOG_COLUMNS = Object.keys(COLUMNS);
const TYPED = Object.entries(COLUMNS).map(([name, definition]) => ({
  name,
  type: definition.split(' ')[0] as string,
  primary: name === 'id',
}));

/** ON CONFLICT does not go with rules, or with a deferrable constraint. */
const NO_UPSERT = /^(0A000|55000)$/;

/** One row per event. A repeat rewrites its row only if that differs. */
export function logStore(table: string): Store {
  const names = LOG_COLUMNS;
  const of = (relation: string): string => names.map((name) => `${relation}.${name}`).join(', ');
  const upsert = (allowed: string): string => `
    insert into ${quoteTable(table)} as t (${names.join(', ')})
    select ${of('e')} from ${ROWS} where ${allowed}
    on conflict (id) do update set (${names.join(', ')}) = (${of('excluded')})
    where (${of('t')}) is distinct from (${of('excluded')})`;
  const definition = Object.entries(COLUMNS).map((column) => column.join(' '));
  const marks = new MarkTable([{ name: table, orderBy: 'id desc' }]);
  const stamped = `${marks.aroundInsert(upsert, names.length)}, ${isPlainSql(table)} as plain`;
  const unstamped = `with written as (${upsert('true')}) select ${isPlainSql(table)} as plain`;
  /** As the last batch found the table. */
  let plain = false;

  /** In one statement. False if the table turns out to need more care. */
  async function writePlainly(
    db: Database,
    events: readonly StoredEvent[],
    context: WriteContext,
  ): Promise<boolean> {
    const { stamp } = context;
    const values = [...toRows(events), ...(stamp ? valuesOf(context, stamp) : [])];
    const [result] = await db.write<{ batches: number; plain: boolean }>(
      stamp ? stamped : unstamped,
      values,
      context,
    );
    if (!result) throw new StoreChanged();
    if (result.plain) stamp?.counted(result.batches);
    return result.plain;
  }

  async function writeWithCare(query: Query, events: readonly StoredEvent[]): Promise<void> {
    // The table may have no unique index on the id alone, as when it is partitioned by time.
    await query('select pg_advisory_xact_lock($1::regclass::oid::bigint)', [quoteTable(table)]);
    const change = { table, columns: TYPED, rows: events.map(textsOf), removals: [] };
    await writeCarefully(query, [new Target(query, change, await beginCarefulWrite(query, table))]);
  }

  async function writeAndRemove(
    db: Database,
    events: readonly StoredEvent[],
    context: WriteContext,
  ): Promise<void> {
    const kept = events.filter(({ leftOut }) => !leftOut);
    const batch = await db
      .transaction(
        (query) =>
          marks.around(query, context, async () => {
            await removeRows(
              query,
              table,
              events.flatMap(({ id, leftOut }) => (leftOut ? id : [])),
            );
            if (kept.length === 0) return;
            if (plain) await query(upsert('true'), toRows(kept));
            else await writeWithCare(query, kept);
          }),
        context,
      )
      .catch((error: unknown) => {
        plain = false;
        throw error;
      });
    if (batch !== undefined) context.stamp?.counted(batch);
  }

  return {
    marks,
    create: (query) => createTable(query, table, definition.join(', ')),
    async write(db, events, context) {
      const query: Query = (sql, values) => db.query(sql, values, context);
      plain ||= (await isPlain(query, table)) && (await mayHaveIdKey(query, table));
      if (events.some(({ leftOut }) => leftOut)) return writeAndRemove(db, events, context);
      if (plain) {
        const written = await writePlainly(db, events, context).catch((error: unknown) => {
          plain = false;
          if (NO_UPSERT.test(codeOf(error))) return false;
          throw error;
        });
        if (written) return;
      }
      plain = false;
      const batch = await db.transaction(
        (within) => marks.around(within, context, () => writeWithCare(within, events)),
        context,
      );
      if (batch !== undefined) context.stamp?.counted(batch);
    },
  };
}

/** It looks first, so that a role which may not delete has no trouble while there is nothing to delete. */
async function removeRows(query: Query, table: string, ids: readonly string[]): Promise<void> {
  const rows = `from ${quoteTable(table)} where id = any ($1)`;
  const anyLeft = async (): Promise<boolean> =>
    (await query(`select ${rows} limit 1`, [ids])).length > 0;
  if (!(await anyLeft())) return;
  await query(`delete ${rows}`, [ids]);
  if (!(await anyLeft())) return;
  throw new Error(
    `The destination no longer chooses this event, and its row in ${quote(table)} could not be deleted. Look for a row security policy, a trigger or a rule that stands in the way.`,
  );
}

/** A table that is partitioned by time cannot have a unique index on the id alone. Any other must. */
async function mayHaveIdKey(query: Query, table: string): Promise<boolean> {
  const found = await query(
    `select from pg_partitioned_table join pg_attribute on attrelid = partrelid and attname = 'id'
     where partrelid = $1::regclass and partattrs::text <> attnum::text`,
    [quoteTable(table)],
  );
  return found.length === 0;
}

/** In the order of `COLUMNS`, which is that of `EVENT_FIELDS`. */
function textsOf(event: StoredEvent): Values {
  return Object.values(EVENT_FIELDS).map((field) => event[field]?.toString() ?? null);
}
