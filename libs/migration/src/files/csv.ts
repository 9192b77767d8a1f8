import { quote } from '#core';
import type { Entry } from '../import/source.js';
import { RejectedRow, type TextRow } from '../row.js';
import type { Layout } from './csv-layout.js';
import { type CsvRecord, CsvRecords, filledWidth } from './csv-records.js';
import { footerIn } from './footers.js';

/** Makes rows of the lines of a file, which it is given in order from the first. */
export type RowReader<Row> = (lines: readonly string[], isLast: boolean) => Entry<Row>[];

export function csvReader(layout: Layout, keepTotals = false): RowReader<TextRow> {
  const { dialect, headerLine } = layout;
  const records = new CsvRecords(dialect, headerLine);
  let above = headerLine - 1;
  let last: readonly string[] | undefined;
  const read = (record: CsvRecord): TextRow | RejectedRow => {
    const footer = keepTotals ? undefined : footerIn(record.cells, last);
    if (!footer) {
      last = record.cells;
      return rowOf(record, layout);
    }
    return new RejectedRow(
      `It looks like ${footer.kind}, ${quote(record.cells[footer.place]?.trim() ?? '')}, and not like a record. Remove it, or import such rows with --keep-totals.`,
      { column: layout.columns[footer.place] },
    );
  };
  return (lines, isLast) => {
    const below = lines.slice(above);
    above -= lines.length - below.length;
    return records
      .take(below, isLast)
      .filter(
        (one) => one.line > headerLine && (one.misquoted !== undefined || filledWidth(one) > 0),
      )
      .map((record) => ({ line: record.line, row: read(record) }));
  };
}

function rowOf(record: CsvRecord, { columns, width, dialect }: Layout): TextRow | RejectedRow {
  const { cells, misquoted } = record;
  if (misquoted !== undefined) {
    return new RejectedRow(
      'A quote is not closed, or has text after it. Close it, and double each quote inside a value.',
      { column: columns[misquoted] },
    );
  }
  const { length } = cells;
  const filled = filledWidth(record);
  if (length !== width || filled > columns.length) {
    const delimiter = JSON.stringify(dialect.delimiter);
    const remedy =
      length < width
        ? 'Give each column one, even if it is empty.'
        : `Put a value that holds ${delimiter} in quotes${filled > columns.length ? '' : `, or end the header with ${delimiter} if the rows do`}.`;
    const [has, wanted] = length === width ? [filled, columns.length] : [length, width];
    return new RejectedRow(
      `It has ${has} ${has === 1 ? 'value' : 'values'}, and the header ${wanted}. ${remedy}`,
      {
        column: columns[length] ?? columns.at(-1),
      },
    );
  }
  if (columns.every((name, place) => cells[place]?.trim() === name))
    return new RejectedRow('It repeats the header. Remove it.', { column: columns[0] });
  return Object.fromEntries(columns.map((name, place) => [name, cells[place] as string]));
}
