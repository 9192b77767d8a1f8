import pg from 'pg';
import { type Query, quoteTable } from '#clients/postgres';
import { type Column, namesOf, recordSql } from '#clients/postgres-values';

const MOST_SPELLINGS = 16;

/** A mirror with columns, as one transaction sees it. Its `table` and its `versions` are SQL. */
export interface Shape {
  readonly query: Query;
  readonly name: string;
  readonly table: string;
  readonly versions: string;
  readonly columns: readonly Column[];
  readonly keys: readonly Column[];
}

export function shapeOf(query: Query, name: string, columns: Column[], versions: string): Shape {
  const keys = columns.filter(({ primary }) => primary);
  return { query, name, table: quoteTable(name), versions, columns, keys };
}

export const listOf = (relation: string, columns: readonly Column[]): string =>
  namesOf(columns)
    .map((name) => `${relation}.${name}`)
    .join(', ');

/** Whether the row `t` has the primary key of `r`. */
export const matchesSql = (keys: readonly Column[]): string =>
  namesOf(keys)
    .map((name) => `t.${name} = r.${name}`)
    .join(' and ');

/** The primary key of a row, as a JSON object. */
export const idSql = (keys: readonly Column[], row = 't'): string =>
  spellingsSql(keys, row)[0] as string;

/** The types whose values a payload can spell in more ways than `spellingsSql` could list. */
const FREE = /^(bool|bpchar|bytea|cidr|date|inet|macaddr8?|numeric|time(stamp)?(tz)?|uuid)$/;

const scalarName = ({ shape }: Column): string => (shape.kind === 'scalar' ? shape.name : '');

/** As JSON, a time with a zone would depend on the session's. */
function oneSpelling(key: Column, value: string): string {
  if (scalarName(key) !== 'timestamptz') return value;
  return `regexp_replace(to_jsonb(${value} at time zone 'UTC') #>> '{}', '(?<=[0-9])(?=( BC)?$)', '+00:00')`;
}

/** This claim as it is stored: such values have one spelling there, so that an index finds a rival's claim. */
export function storedClaimSql(keys: readonly Column[], claim: string): string {
  const free = keys.filter((key) => FREE.test(scalarName(key)));
  if (free.length === 0) return claim;
  return `case when ${claim} @? '$.* ? (@ == null)' then ${claim}
    else ${claim} || (select ${idSql(free, 'r')} from ${recordSql(claim, free)}) end`;
}

/** The other way in which a payload commonly spells a key's value, if there is one. */
function otherSpelling(key: Column, value: string): string | undefined {
  const name = scalarName(key);
  if (name === 'uuid') return `upper(${value}::text)`;
  if (/^(int\d|numeric|bpchar)$/.test(name)) return `${value}::text`;
  if (name !== 'text' && name !== 'varchar') return undefined;
  return `case when ${value} collate "C" ~ '^-?(0|[1-9][0-9]*)$' then ${value}::text::jsonb else to_jsonb(${value}) end`;
}

/** The usual claims to a row. A claim has the payload's values, which may be text for a number, or the reverse. */
export function spellingsSql(keys: readonly Column[], row = 't'): string[] {
  let all: string[][] = [[]];
  for (const key of keys) {
    const column = `${row}.${pg.escapeIdentifier(key.name)}`;
    const value = oneSpelling(key, column);
    const other = all.length < MOST_SPELLINGS ? otherSpelling(key, column) : undefined;
    all = (other ? [value, other] : [value]).flatMap((form) =>
      all.map((fields) => [...fields, pg.escapeLiteral(key.name), form]),
    );
  }
  return all.map((fields) => `jsonb_build_object(${fields.join(', ')})`);
}

/** The right side of `row_key =`: this claim to the row `r`, or any that is only spelled in another way. */
export function anyClaimSql(keys: readonly Column[], claim: string): string {
  return `any (array[${[claim, ...spellingsSql(keys, 'r')].join(', ')}])`;
}

/** Whether no event later than `seq` has claimed this primary key. */
export function unclaimedSql({ versions }: Shape, rowKey: string, seq: string): string {
  return `not exists (select from ${versions} v where v.row_key = ${rowKey} and v.row_seq > ${seq} offset 0)`;
}

/** Whether a key has more spellings than those, as a time or a text that ignores case has. */
function isLoose(key: Column): boolean {
  const isExact = /^(int\d|text|varchar|enum|uuid)$/.test(scalarName(key));
  return !isExact || !key.deterministic;
}

/** Gives a row if some claim is none of the usual spellings of the row that it names. */
export function unusualClaimSql({ table, versions, keys }: Shape): string {
  return `
    select from (select row_key from ${versions} v where row_key is not null offset 0) v, ${recordSql('v.row_key', keys)},
      lateral (select ${listOf('t', keys)} from ${table} t where ${matchesSql(keys)} offset 0) t
    where v.row_key <> all (array[${spellingsSql(keys).join(', ')}]) limit 1`;
}

/**
 * The latest claim to each of the rows `$1`, however it is spelled. For that, every claim has to be converted.
 * They are sorted together with the rows, as the planner might join the two by comparing every pair.
 */
export function claimsSql({ table, versions, keys }: Shape): string {
  const names = keys.map((_, index) => `k${index}`).join(', ');
  return `
    select * from (
      select id, first_value(claimant) over same as key, first_value(version) over same as "keyVersion",
        first_value(seq) over same as "claimedAt"
      from (
        select asked.id, null as claimant, null::bigint as version, null::bigint as seq, t.*
        from unnest($1::text[]) asked (id), ${recordSql('asked.id::jsonb', keys)},
          lateral (select ${listOf('t', keys)} from ${table} t where ${matchesSql(keys)} offset 0) t
        union all
        select null, v.key, v.key_version, v.row_seq, r.*
        from (select * from ${versions} v where row_key is not null offset 0) v, ${recordSql('v.row_key', keys)}
      ) sides (id, claimant, version, seq, ${names})
      window same as (partition by ${names} order by claimant is null, seq desc)) latest
    where id is not null`;
}

/** The same, by index if the key has only the usual spellings. */
export function latestClaimsSql(shape: Shape): string {
  const { versions, keys } = shape;
  if (keys.some(isLoose)) return claimsSql(shape);
  const claims = spellingsSql(keys).map(
    (id) => `select * from ${versions} v where row_key = ${id}`,
  );
  return `
    select asked.id, v.key, v.key_version as "keyVersion", v.row_seq as "claimedAt"
    from unnest($1::text[]) asked (id), lateral (select r.* from ${recordSql('asked.id::jsonb', keys)}) t,
      lateral (select * from (${claims.join(' union all ')}) v order by row_seq desc limit 1) v`;
}

export interface Claimed {
  readonly id: string;
  readonly key: string | null;
  readonly keyVersion: string | null;
  readonly claimedAt: string | null;
}
