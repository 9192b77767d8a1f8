import pg from 'pg';
import { plainArray, textArray } from '#clients/postgres';
import { type Column, recordSql, valuesSql } from '#clients/postgres-values';
import type { StoredEvent } from '#core/sink';
import { Target, textSql, type Values } from './careful/target.js';
import { beginCarefulWrite, type Traits } from './careful/traits.js';
import { anyClaimSql, type Shape, unclaimedSql } from './row-claims.js';
import { ROWS, toRows } from './rows.js';

/** A claim that a key has let go of. Its `row_seq` is 0 if it is only what a tombstone names. */
export interface Released {
  readonly key: string;
  readonly row_key: string;
  readonly row_seq: string;
}

interface Converted {
  readonly key: string;
  readonly row_seq: string;
  readonly texts: Values;
  /** The generated columns for which the event has no value. */
  readonly lacking: readonly string[];
}

/** What a mapped mirror's batch is to do to its table, once its claims are noted. */
export async function mappedTarget(
  shape: Shape,
  events: readonly StoredEvent[],
  released: readonly Released[],
): Promise<Target> {
  const { query, name: table, columns, keys } = shape;
  const traits = await beginCarefulWrite(query, table);
  const generated = columns
    .filter((one) => one.generated)
    .map(({ name }) => pg.escapeLiteral(name));
  const convert = (
    claims: string,
    given: readonly Column[],
    values: unknown[],
  ): Promise<Converted[]> => {
    const texts = columns.map((column) =>
      given.includes(column) ? textSql(`r.${pg.escapeIdentifier(column.name)}`) : 'null',
    );
    return query<Converted>(
      `select c.key, c.row_seq, to_json(array[${texts.join(', ')}]) as texts,
         to_json(array(select name from unnest(array[${generated.join(', ')}]::text[]) name where not c.whole ? name)) as lacking
       from (select * from (${claims}) c (key, row_seq, row_key, whole) where ${unclaimedSql(shape, 'c.row_key', 'c.row_seq')} offset 0) c,
         ${recordSql('c.whole', given)}, lateral (select ${spellingSql(shape, traits)} as spelling offset 0) own
       where ${unclaimedSql(shape, anyClaimSql(keys, 'own.spelling'), 'c.row_seq')}`,
      values,
    );
  };

  const rows = await convert(
    `select e.key, e.seq, ${valuesSql(keys)}, ${valuesSql(columns)} from ${ROWS} where not e.tombstone`,
    columns,
    toRows(events),
  );
  const gone =
    released.length === 0
      ? []
      : await convert(
          'select *, json from unnest($1::text[], $2::bigint[], $3::text[]::jsonb[]) c (key, seq, json)',
          keys,
          [
            textArray(released.map(({ key }) => key)),
            plainArray(released.map(({ row_seq }) => row_seq)),
            textArray(released.map(({ row_key }) => row_key)),
          ],
        );

  const byKey = new Map(
    rows.map(({ key, texts, lacking }) => [
      key,
      columns.map(({ name }, place) => (lacking.includes(name) ? undefined : texts[place])),
    ]),
  );
  const removals = gone.map(({ key, row_seq, texts }) => ({
    at: texts,
    written: row_seq !== '0',
    successor: byKey.get(key),
  }));
  return new Target(query, { table, columns, rows: [...byKey.values()], removals }, traits);
}

/** The claim `c` as its row spells it. To a `citext` key, "Ada" and "ADA" are one row, and two claims. */
function spellingSql({ table, keys }: Shape, traits: Traits): string {
  const matches: string[] = [];
  const spellings = keys.map(({ name }) => {
    const column = pg.escapeIdentifier(name);
    matches.push(
      `t.${column} ${traits.columns.find((one) => one.name === name)?.equals ?? '='} r.${column}`,
    );
    return `case when concat(t.${column}) collate "C" = concat(r.${column}) collate "C" then '{}'
      else jsonb_build_object(${pg.escapeLiteral(name)}, t.${column}) end`;
  });
  return `(select c.row_key || ${spellings.join(' || ')} from ${table} t where ${matches.join(' and ')} limit 1)`;
}
