import type { ResultSetHeader } from 'mysql2';
import { quote } from '#core';
import { Misfit, Refusal } from '#core/sink';
import { blame, checkCounter } from './blame.js';
import { type Bulk, statementsFor } from './bulk.js';
import { DEFAULT, KEEP, type Row } from './cells.js';
import { DUPLICATE, errnoOf } from './classify.js';
import type { Column, Table } from './describe.js';
import { type Key, matchOf, runOnRows } from './matching.js';
import type { Session, Value } from './session.js';
import { quoteName, quoteTable } from './table.js';
import { placeholderFor } from './types/convert.js';

const OUT_OF_RANGE = 1690;
const LARGEST_INTEGER = '18446744073709551615';
// Strict mode lets some changes pass with a note: spaces cut off a text, the time cut off a date.
const VALUE_CHANGED = [1264, 1265, 1292, 1366, 1406];

/** Another row has a value that must be unique. An event of that row's key may still move it away. */
export class Collision extends Misfit {}

/** An insert of many rows that runs `updates` on a row which is there. `fresh` names a new value. */
export function upsertInto(
  session: Session,
  table: string,
  names: readonly string[],
  updates: (fresh: (name: string) => string, stored: (name: string) => string) => string[],
): Bulk {
  const fresh = (name: string): string =>
    session.isMariaDb ? `values(${quoteName(name)})` : `\`new row\`.${quoteName(name)}`;
  const stored = (name: string): string => `${quoteTable(table)}.${quoteName(name)}`;
  return {
    head: `insert into ${quoteTable(table)} (${names.map(quoteName).join(', ')}) values`,
    each: `(${names.map(() => '?').join(', ')})`,
    tail: `${session.isMariaDb ? '' : 'as `new row`'} on duplicate key update ${updates(fresh, stored).join(', ')}`,
  };
}

/** A row that is the same already is not written again. */
export async function putRows(table: Table, rows: readonly Row[]): Promise<void> {
  for (const alike of groupByForm(rows)) {
    for (const [sql, values] of statementsOf(table, alike)) {
      const result = await table.session
        .run<ResultSetHeader>(sql, values)
        .catch(async (error: unknown) => {
          if (errnoOf(error) === DUPLICATE) throw new Collision((error as Error).message);
          if (!isCollision(error)) throw await blame(table, error);
          await checkCounter(table);
          throw collision(table);
        });
      if (result.warningStatus > 0) await refuseChangedValues(table.session);
    }
  }
}

/** Removes the rows whose identity is exactly one of these, whatever the columns' collation. */
export async function removeRows(table: Table, keys: readonly Key[]): Promise<void> {
  await runOnRows(table, `delete from ${quoteTable(table.name)} where`, keys);
}

const isValue = (cell: Row['cells'][number]): cell is Value => typeof cell !== 'number';

/** Rows that give values to the same columns can share a statement. */
function groupByForm(rows: readonly Row[]): Row[][] {
  const groups = new Map<string, Row[]>();
  for (const row of rows) {
    const { cells } = row;
    const form = cells.every(isValue)
      ? ''
      : cells.map((cell) => (isValue(cell) ? '' : cell)).join();
    const group = groups.get(form) ?? [];
    groups.set(form, group);
    group.push(row);
  }
  return [...groups.values()];
}

function statementsOf(table: Table, rows: readonly Row[]): [string, Value[]][] {
  const { cells: form } = rows[0] as Row;
  const [written, kept]: [Column[], Column[]] = [[], []];
  const places: string[] = [];
  for (const [at, column] of table.columns.entries()) {
    (form[at] === KEEP ? kept : written).push(column);
    if (form[at] !== KEEP) places.push(form[at] === DEFAULT ? 'default' : placeholderFor(column));
  }

  // An insert needs a value for such a column, even if it turns into an update.
  if (kept.some(({ fallback, isGenerated }) => fallback === 'nothing' && !isGenerated)) {
    const sets = written.map(({ name }, at) => `${quoteName(name)} = ${places[at] as string}`);
    const { sql, valuesOf } = matchOf(table.identity);
    const update = `update ${quoteTable(table.name)} set ${sets.join(', ')} where ${sql}`;
    return rows.map(({ cells, key }) => [update, [...cells.filter(isValue), ...valuesOf(key)]]);
  }
  const upsert = { ...guardedUpsert(table, written), each: `(${places.join(', ')})` };
  const values = rows.map(({ cells }) => cells.filter(isValue));
  return statementsFor(table.session, upsert, values);
}

/**
 * "On duplicate key" updates whichever row is in the way, on any unique index and by the column's
 * collation. An expression cannot raise an error, so this one overflows if that is another row.
 */
function guardedUpsert(table: Table, columns: readonly Column[]): Bulk {
  const names = columns.map((column) => column.name);
  return upsertInto(table.session, table.name, names, (fresh, stored) => [
    ...table.identity.map(({ name: key }) => {
      const differs = `not cast(${stored(key)} as binary) <=> cast(${fresh(key)} as binary)`;
      return `${stored(key)} = if(${LARGEST_INTEGER} + (${differs}), ${stored(key)}, null)`;
    }),
    ...columns
      .filter((column) => !table.identity.includes(column))
      .map((column) => `${stored(column.name)} = ${fresh(column.name)}`),
  ]);
}

function isCollision(error: unknown): boolean {
  return errnoOf(error) === OUT_OF_RANGE && (error as Error).message.includes(LARGEST_INTEGER);
}

function collision({ name, identity }: Table): Collision {
  const key = identity.map((column) => quote(column.name)).join(', ');
  return new Collision(
    `Another row of ${quote(name)} is in the way: it has the same value in a unique index, or differs in ${key} only by case, accents or trailing spaces. Remove that row, or make the column varbinary.`,
  );
}

export async function refuseChangedValues(session: Session): Promise<void> {
  const warnings = await session.run<{ Code: number | string; Message: string }[]>('show warnings');
  const change = warnings.find(({ Code }) => VALUE_CHANGED.includes(Number(Code)));
  if (!change) return;
  throw new Refusal(
    `${change.Message}. Change the table to take this event, and re-drive the event.`,
  );
}
