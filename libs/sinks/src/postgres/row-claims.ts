import pg from 'pg';
import { type Column, namesOf, recordSql } from './mapped-rows.js';

/** A mirror with columns, for reading. Its table and its versions are SQL. */
export interface Shape {
  readonly table: string;
  readonly versions: string;
  readonly columns: readonly Column[];
  readonly keys: readonly Column[];
}

export const listOf = (relation: string, columns: readonly Column[]): string =>
  namesOf(columns)
    .map((name) => `${relation}.${name}`)
    .join(', ');

/** The primary key of the row `t`, as a JSON object. */
export function idSql(keys: readonly Column[], form = (value: string): string => value): string {
  const fields = keys.map(
    ({ name }) => `${pg.escapeLiteral(name)}, ${form(`t.${pg.escapeIdentifier(name)}`)}`,
  );
  return `jsonb_build_object(${fields.join(', ')})`;
}

/** The usual claims to the row `t`. A claim has the payload's values, which may be text for a number, or the reverse. */
export function spellingsSql(keys: readonly Column[]): string[] {
  const asNumber = (value: string): string =>
    `case when ${value}::text collate "C" ~ '^-?(0|[1-9][0-9]*)$' then ${value}::text::jsonb else to_jsonb(${value}) end`;
  const inCapitals = (value: string): string =>
    `case when pg_typeof(${value}) = 'uuid'::regtype then to_jsonb(upper(${value}::text)) else to_jsonb(${value}) end`;
  const hasUuid = keys.some(({ shape }) => shape.kind === 'scalar' && shape.name === 'uuid');
  return [
    idSql(keys),
    idSql(keys, (value) => `${value}::text`),
    idSql(keys, asNumber),
    ...(hasUuid ? [idSql(keys, inCapitals)] : []),
  ];
}

/** Whether a key has more spellings than those, as a time or a text that ignores case has. */
function isLoose({ shape, deterministic }: Column): boolean {
  const isExact = shape.kind === 'scalar' && /^(int\d|text|varchar|enum|uuid)$/.test(shape.name);
  return !isExact || !deterministic;
}

/** The latest claim to each of the rows `$1`, however it is spelled. For that, every claim has to be converted. */
export function claimsSql({ table, versions, keys }: Shape): string {
  const names = keys.map((_, index) => `k${index}`).join(', ');
  return `
    with claims (claimant, version, seq, ${names}) as materialized (
      select v.key, v.key_version, v.row_seq, r.*
      from (select * from ${versions} v where row_key is not null offset 0) v, ${recordSql('v.row_key', keys)})
    select distinct on (asked.id) asked.id, c.claimant as key, c.version as "keyVersion", c.seq as "claimedAt"
    from unnest($1::text[]) asked (id) cross join ${recordSql('asked.id::jsonb', keys)}
      join ${table} t on (${listOf('t', keys)}) = (${listOf('r', keys)})
      left join claims c on (${names.replaceAll('k', 'c.k')}) = (${listOf('t', keys)})
    order by asked.id, c.seq desc`;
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
