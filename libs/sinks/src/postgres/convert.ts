import type { Query } from '#clients/postgres';
import { cellsOf, type Column, objectOf } from '#clients/postgres-values';
import { EventValues } from '#core/json';
import { Refusal, type StoredEvent } from '#core/sink';
import { fillAbsent, type Row } from './absent.js';

/**
 * The same events, each with its row as the payload, for `valuesSql`. It refuses a value that its
 * column would not keep. Call it before any claim or row of the batch is changed.
 */
export async function convert<Event extends StoredEvent>(
  query: Query,
  table: string,
  columns: readonly Column[],
  events: readonly Event[],
): Promise<Event[]> {
  const rows = events.map((event): Row => ({ values: new EventValues(event), cells: new Map() }));
  const live = rows.filter(({ values }) => !values.event.tombstone);
  const deleted = rows.filter(({ values }) => values.event.tombstone);

  async function fill(column: Column, some: readonly Row[], isLive: boolean): Promise<void> {
    const values = some.map((row) => row.values);
    for (const [place, cell] of (await cellsOf(query, column, values, isLive)).entries()) {
      // A tombstone whose key the table cannot hold names no row.
      if (cell instanceof Refusal && isLive) throw cell;
      some[place]?.cells.set(column, cell);
    }
  }

  for (const column of columns) {
    await fill(column, live, true);
    if (column.primary) await fill(column, deleted, false);
  }
  await fillAbsent(query, table, columns, live);
  return rows.map(({ values, cells }) => ({
    ...(values.event as Event),
    payloadJson: objectOf(
      // A generated column that the event lacks has no value to be compared with.
      columns.filter(
        (column) => !column.generated || column.primary || cells.get(column) !== undefined,
      ),
      (column) => cells.get(column),
    ),
    metadataJson: '{}',
  }));
}
