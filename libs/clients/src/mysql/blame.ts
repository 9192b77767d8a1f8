// The server words an error alike whether the event caused it, or a column that no event fills.
import { quote } from '#core';
import { Outage, Refusal } from '#core/sink';
import { classify, errnoOf } from './classify.js';
import type { Column, Table, Unmapped } from './describe.js';
import { quoteName, quoteTable, splitTable } from './table.js';
import { familyOf } from './types/type.js';

const CHECK_FAILED = [3819, 4025];
const COUNTER_FAILED = [167, 1467];
// MySQL names no column in these errors.
const SUSPECTS: Readonly<Record<number, (column: Column, message: string) => boolean>> = {
  1416: (column) => familyOf(column) === 'spatial',
  3157: ({ isJson }) => isJson,
  3988: ({ collation }, message) => message.includes(` into ${collation ?? ''} `),
};
const BITS: Readonly<Record<string, bigint>> = { tiny: 8n, small: 16n, medium: 24n, big: 64n };

/** Makes an outage of an error that any event would meet, and has a refusal name its column. */
export async function blame(table: Table, error: unknown): Promise<unknown> {
  const counter = table.unmapped.find(({ counts }) => counts);
  if (counter && COUNTER_FAILED.includes(errnoOf(error))) return ranOut(table, counter);
  if (!(classify(error) instanceof Refusal)) return error;

  const { message } = error as Error;
  const suspects = table.columns.filter((column) => SUSPECTS[errnoOf(error)]?.(column, message));
  if (suspects.length > 0) {
    const which = suspects.map(({ name }) => quote(name)).join(' or ');
    return new Refusal(
      `The column ${which} cannot take this event's value: ${message.replace(/\.$/, '')}. Change its type, and re-drive the event.`,
      { cause: error },
    );
  }
  const names = CHECK_FAILED.includes(errnoOf(error))
    ? await checkedColumns(table, message)
    : [/olumn (?:`.*`\.)?['`](.*)['`] (?:at row \d+|cannot be null)$/s.exec(message)?.[1]];
  // A generated column is computed from the event's values.
  const isUnfilled = (name: string | undefined): boolean =>
    table.unmapped.some((column) => column.name === name && !column.isGenerated);
  if (names.length === 0 || !names.every(isUnfilled)) return error;
  return new Outage(
    `${message.replace(/\.$/, '')}. No event fills ${quote(names.join())}, so change that column of ${quote(table.name)}, or its default.`,
    { cause: error },
  );
}

/** MySQL hands out the highest number again and again, which then looks like any duplicate. */
export async function checkCounter(table: Table): Promise<void> {
  const counter = table.unmapped.find(({ counts }) => counts);
  if (!counter) return;
  const size = BITS[counter.type.replace(/int.*/, '')] ?? 32n;
  const highest = 2n ** (counter.type.includes('unsigned') ? size : size - 1n) - 1n;
  const found = await table.session.run<unknown[]>(
    `select 1 from ${quoteTable(table.name)} where ${quoteName(counter.name)} = ${highest} limit 1`,
  );
  if (found.length > 0) throw ranOut(table, counter);
}

function ranOut(table: Table, { name }: Unmapped): Outage {
  return new Outage(
    `The AUTO_INCREMENT column ${quote(name)} of ${quote(table.name)} has run out of numbers. Give it a larger type.`,
  );
}

/** The columns that the CHECK constraint in an error's message reads. */
async function checkedColumns(table: Table, message: string): Promise<string[]> {
  const { session } = table;
  const [database, bare] = splitTable(table.name);
  const [, constraint = ''] = /['`](.*)['`] (?:is violated|failed for)/s.exec(message) ?? [];
  const checks = await session.run<{ name: string; clause: string }[]>(
    `select constraint_name as name, check_clause as clause from information_schema.check_constraints
     where constraint_schema = coalesce(?, database()) ${session.isMariaDb ? 'and table_name = ?' : ''}`,
    session.isMariaDb ? [database, bare] : [database],
  );
  const failed = checks.find(({ name }) => [name, `${bare}.${name}`].includes(constraint));
  return [...table.columns, ...table.unmapped]
    .map(({ name }) => name)
    .filter((name) => failed?.clause.toLowerCase().includes(quoteName(name).toLowerCase()));
}
