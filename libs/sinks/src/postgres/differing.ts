import {
  AS_TEXT,
  type Column,
  fromEvent,
  isOwnTime,
  judge,
  ownTimeType,
  type Pair,
  type TextRow,
  Unfit,
} from '#clients/postgres-values';
import { type EventValues, textOf } from '#core/json';
import type { Shape } from './row-claims.js';

interface Stored {
  readonly values: EventValues;
  /** What each column prints. */
  readonly texts: TextRow;
}

/** For each row, the columns that do not hold what its event says. */
export async function differingColumns(
  shape: Shape,
  rows: readonly Stored[],
): Promise<Map<EventValues, string[]>> {
  const differing = new Map(rows.map(({ values }) => [values, [] as string[]]));
  for (const [at, column] of shape.columns.entries()) {
    const lacking = column.optional && rows.some(({ values }) => !values.at(column.source));
    const fallback = lacking ? await constantDefault(shape, column) : undefined;
    const pairs: (Pair & Stored)[] = [];
    for (const row of rows) {
      const verdict = weigh(column, row.values, row.texts[at] ?? null, fallback);
      if (verdict === false) differing.get(row.values)?.push(column.name);
      else if (verdict !== true) pairs.push({ ...row, ...verdict });
    }
    const verdicts = await judge(shape.query, pairs);
    for (const [place, { values }] of pairs.entries())
      if (!verdicts[place]) differing.get(values)?.push(column.name);
  }
  return differing;
}

/** Whether a column is right, or what is left to judge. */
function weigh(
  column: Column,
  values: EventValues,
  stored: string | null,
  fallback: string | null | undefined,
): Pair | boolean {
  const json = values.at(column.source);
  if (json === undefined) return fallback === undefined || stored === fallback;
  const own = ownTimeType(column);
  if (own) return isOwnTime(own.name, own.modifier, textOf(json), stored ?? 'null');
  try {
    return { wanted: fromEvent(column, values) ?? null, stored };
  } catch (error) {
    if (error instanceof Unfit) return false;
    throw error;
  }
}

/** What a column's default prints. Undefined if that can change from one write to the next, as now() does. */
async function constantDefault(
  { query, table }: Shape,
  { name, type, fallback, generated }: Column,
): Promise<string | null | undefined> {
  if (generated) return undefined;
  if (fallback === null) return null;
  const constant = await query(
    String.raw`select from pg_attribute a join pg_type t on t.oid = atttypid
       left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum), concat(coalesce(adbin, typdefaultbin)::text) tree
     where attrelid = $1::regclass and attname = $2 and attidentity = '' and tree collate "C" !~ 'SQLVALUEFUNCTION|COERCEVIAIO'
       and not exists (
         select from regexp_matches(tree collate "C", 'funcid (\d+)', 'g') called join pg_proc p on p.oid = called[1]::oid
         where provolatile <> 'i')`,
    [table, name],
  );
  if (constant.length === 0) return undefined;
  const [row] = await query<TextRow>(`select (${fallback})::${type}`, [], AS_TEXT);
  return row?.[0];
}
