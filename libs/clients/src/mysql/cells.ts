import { quote } from '#core';
import { Refusal, type StoredEvent } from '#core/sink';
import { lacksRequired, wouldWipe } from '../columns-option.js';
import { refuseMisspelling } from '../misspelling.js';
import type { Column, Table } from './describe.js';
import { refuseRoundedJson } from './json-numbers.js';
import { type Key, nameOf, selectRows } from './matching.js';
import type { Value } from './session.js';
import { quoteName } from './table.js';
import { readerFor, valuesIn } from './values.js';

/** The column gets its default. */
export const DEFAULT = 0;
/** The column stays as it is. */
export const KEEP = 1;

type Cell = Value | typeof DEFAULT | typeof KEEP;

/** Which event wrote an event's row last, if that is there. */
export type Past = 'same' | 'earlier' | "another key's";

/** What an event does to each of a table's columns. */
export interface Row {
  readonly event: StoredEvent;
  readonly key: Key;
  readonly cells: readonly Cell[];
}

/** Is "1" if the column is null or has its constant default. */
export function isUnsetSql({ name, fallback }: Column): string {
  const column = quoteName(name);
  const isDefault = `cast(${column} as binary) <=> cast(default(${column}) as binary)`;
  return `if(${column} is null${fallback === 'constant' ? ` or ${isDefault}` : ''}, '1', '0')`;
}

export async function rowsFor(
  table: Table,
  events: readonly StoredEvent[],
  pasts: ReadonlyMap<StoredEvent, Past> = new Map(),
): Promise<Row[]> {
  const { session, columns, identity } = table;
  const readers = columns.map(readerFor);
  const places = identity.map((column) => columns.indexOf(column));
  const given = events.map((event) => {
    const values = readers.map((read) => read(event));
    return { event, values, key: places.map((at) => values[at] ?? null) };
  });
  for (const [at, column] of columns.entries()) {
    if (column.type !== 'json') continue;
    const texts = given.map(({ values }) => values[at] ?? null);
    await refuseRoundedJson(session, column, texts);
  }

  const lacking = given.filter(({ values }) =>
    values.some((value, at) => value === undefined && !columns[at]?.isOptional),
  );
  const keys = lacking.map(({ key }) => key);
  const stored = await selectRows(table, columns.map(isUnsetSql), keys, 'for update');

  const sources = columns.map(({ source }) => source);
  return given.map(({ event, key, values }) => {
    const past = pasts.get(event);
    const unset = past === "another key's" ? undefined : stored.get(nameOf(key));
    const cells = columns.map((column, at): Cell => {
      const value = values[at];
      if (column.isGenerated && !identity.includes(column)) return KEEP;
      // The server would put the time in a TIMESTAMP, and a number in an AUTO_INCREMENT column.
      if (value === null && !column.isNullable) throw takesNoNull(column);
      if (value !== undefined) return value;
      if (column.isOptional) return defaultOf(column);
      refuseMisspelling(column, valuesIn(event), sources);
      if (!unset) return defaultOf(column);
      if (unset[at] === '1') return column.fallback === 'null' ? null : KEEP;
      if (past === 'same') return KEEP;
      throw wouldWipe(column);
    });
    return { event, key, cells };
  });
}

function defaultOf(column: Column): Cell {
  if (column.fallback === 'nothing') throw lacksRequired(column);
  // As a value, so that the row can share a statement with most others.
  return column.fallback === 'null' ? null : DEFAULT;
}

function takesNoNull({ name }: Column): Refusal {
  return new Refusal(
    `The column ${quote(name)} cannot be null. Change the table to take this event, and re-drive the event.`,
  );
}
