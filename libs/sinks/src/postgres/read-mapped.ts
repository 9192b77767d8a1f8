import pg from 'pg';
import { textArray } from '#core/database/arrays.js';
import type { Database, Query } from '#core/database/database.js';
import type { StoredRow, StoreReader } from '#core/sink.js';
import { inMirror, PAGE_ROWS, pageOf } from '../differences.js';
import {
  type Column,
  describeColumns,
  namesOf,
  recordSql,
  type Sources,
  valuesSql,
} from './mapped-rows.js';
import { differencesOf, type Found, namesWhere, reading, typesOf, versionsOf } from './reading.js';
import { ROWS, toRows } from './rows.js';
import { quoteTable } from './table.js';

interface Shape {
  readonly table: string;
  readonly versions: string;
  readonly columns: readonly Column[];
  readonly keys: readonly Column[];
}

type Row = Required<Omit<StoredRow, 'seq'>>;

export function mappedReader(db: Database, table: string, sources: Sources): StoreReader {
  async function describe(query: Query): Promise<Shape | undefined> {
    if ((await typesOf(query, table)).size === 0) return undefined;
    const columns = await describeColumns(query, table, sources);
    const keys = columns.filter(({ primary }) => primary);
    return { table: quoteTable(table), versions: await versionsOf(query, table), columns, keys };
  }

  return {
    compare: (events, context) =>
      reading(db, context, async (query) => {
        const shape = await describe(query);
        if (shape) {
          return differencesOf(
            events,
            await query<Found>(compareSql(shape), toRows(events)),
            context,
          );
        }
        const nothing = { differing: undefined, recorded: undefined };
        return events.flatMap((event) => inMirror(event, context.outboxId, nothing));
      }),

    list: (after, context) =>
      reading(db, context, async (query) => {
        const shape = await describe(query);
        if (!shape) return { rows: [], next: null };
        const rows = await query<Row>(
          pageSql(shape, after !== null),
          after === null ? [] : [after],
        );
        const { next } = pageOf(rows, ({ id }) => id);
        const unclaimed = rows.filter(({ key }) => key === null).map(({ id }) => id);
        const rest =
          unclaimed.length > 0 ? await query<Row>(claimsSql(shape), [textArray(unclaimed)]) : [];
        const all = [...rows.filter(({ key }) => key !== null), ...rest];
        return {
          rows: all.map(({ id, ...row }) => (row.key === null ? { id, ...row } : row)),
          next,
        };
      }),
  };
}

const listOf = (relation: string, keys: readonly Column[]): string =>
  namesOf(keys)
    .map((name) => `${relation}.${name}`)
    .join(', ');

/** The primary key of the row `t`, as a JSON object. */
function idSql(keys: readonly Column[], form = (value: string): string => value): string {
  const fields = keys.map(
    ({ name }) => `${pg.escapeLiteral(name)}, ${form(`t.${pg.escapeIdentifier(name)}`)}`,
  );
  return `jsonb_build_object(${fields.join(', ')})`;
}

/** Values are compared as text, as not every type has an equality, and some have a loose one. */
function compareSql({ table, versions, columns, keys }: Shape): string {
  const differing = namesWhere(
    columns
      .filter(({ primary }) => !primary)
      .map(({ name }) => {
        const column = pg.escapeIdentifier(name);
        return [
          name,
          `t.${column}::text collate "C" is distinct from r.${column}::text collate "C"`,
        ];
      }),
  );
  const rowFor = (wanted: readonly Column[], differences: string): string => `
    select ${differences} as differing, ${idSql(keys)}::text as row_id
    from ${recordSql(valuesSql(wanted), wanted)}, lateral (
      select * from ${table} t where (${listOf('t', keys)}) = (${listOf('r', keys)}) offset 0) t`;
  return `
    select e.seq, v.key_version, v.epoch::float8, v.outbox_id, t.row_id,
      case
        when e.tombstone then case when v.row_key is not null then '[]' else t.differing end
        when v.row_key <> e.row_key or v.key is not null and v.row_key is null and t.row_id is not null
          then '["the record of its row"]'
        when rival.found then '[]'
        else t.differing
      end as differing
    from (select *, ${valuesSql(keys)} as row_key from ${ROWS} offset 0) e
      left join lateral (select * from ${versions} v where v.key = e.key offset 0) v on true
      -- A later claim has the row, and a tombstone takes it from no other key.
      left join lateral (
        select true as found from ${versions} o
        where o.row_key = e.row_key and o.key <> e.key and (e.tombstone or o.row_seq > e.seq) limit 1) rival on true
      left join lateral (
        select * from (${rowFor(columns, differing)} offset 0) live where not e.tombstone
        union all
        select * from (${rowFor(keys, `'[]'::json`)} offset 0) deleted
        where e.tombstone and rival.found is null and not e.row_key @? '$.* ? (@ == null)') t on true`;
}

/** A claim has the payload's values, which may be text for a column of numbers, or the reverse. */
function pageSql({ table, versions, keys }: Shape, goesOn: boolean): string {
  const asNumber = (value: string): string =>
    `case when ${value}::text collate "C" ~ '^-?(0|[1-9][0-9]*)$' then ${value}::text::jsonb else to_jsonb(${value}) end`;
  const spellings = [idSql(keys), idSql(keys, (value) => `${value}::text`), idSql(keys, asNumber)];
  const start = `where (${listOf('t', keys)}) > (${listOf('r', keys)})`;
  return `
    select ${idSql(keys)}::text as id, v.key, v.key_version as "keyVersion"
    from ${goesOn ? `${recordSql('$1::jsonb', keys)}, lateral` : ''} (
      select ${listOf('t', keys)} from ${table} t ${goesOn ? start : ''} order by ${listOf('t', keys)} limit ${PAGE_ROWS}) t
      left join lateral (
        ${spellings.map((id) => `(select * from ${versions} v where row_key = ${id} order by row_seq desc limit 1)`).join(' union all ')}
        limit 1) v on true
    order by ${listOf('t', keys)}`;
}

/** For any other spelling, as of a time, every claim has to be converted. */
function claimsSql({ table, versions, keys }: Shape): string {
  const names = keys.map((_, index) => `k${index}`).join(', ');
  return `
    with claims (claimant, version, seq, ${names}) as materialized (
      select v.key, v.key_version, v.row_seq, r.*
      from (select * from ${versions} v where row_key is not null offset 0) v, ${recordSql('v.row_key', keys)})
    select distinct on (asked.id) asked.id, c.claimant as key, c.version as "keyVersion"
    from unnest($1::text[]) asked (id) cross join ${recordSql('asked.id::jsonb', keys)}
      join ${table} t on (${listOf('t', keys)}) = (${listOf('r', keys)})
      left join claims c on (${names.replaceAll('k', 'c.k')}) = (${listOf('t', keys)})
    order by asked.id, c.seq desc`;
}
