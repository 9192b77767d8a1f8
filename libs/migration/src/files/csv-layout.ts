import { quote } from '#core';
import { type CsvDialect, type CsvRecord, CsvRecords, filledWidth } from './csv-records.js';
import type { FileOptions } from './file-source.js';
import { badFile } from './lines.js';

export interface Layout {
  readonly dialect: CsvDialect;
  readonly headerLine: number;
  readonly columns: readonly string[];
  /** How many cells a row has. Those past the columns are empty. */
  readonly width: number;
}

/** How many lines from the header on decide the layout. */
export const SAMPLE_LINES = 100;

const DELIMITERS = [',', ';', '\t', '|'];

/** Finds the delimiter and the header in the first lines of a file. */
export function findLayout(path: string, head: readonly string[], options: FileOptions): Layout {
  // Excel's way to name the delimiter.
  const declared = /^"?sep=(.)"?\s*$/.exec(head[0] ?? '')?.[1];
  const from = options.headerLine ?? (declared ? 2 : 1);
  const given = options.delimiter ?? declared;
  const lines = head.slice(from - 1, from - 1 + SAMPLE_LINES);

  const readings = (given === undefined ? DELIMITERS : [given]).flatMap((delimiter) =>
    [false, true].map((ltrim) => readingOf(lines, { delimiter, ltrim }, from)),
  );
  const best = readings.reduce((one, other) =>
    (other.agreeing - one.agreeing || other.width - one.width) > 0 ? other : one,
  );
  const { records, width, dialect } = best;
  const header = options.headerLine ? records[0] : findHeader(records);
  if (!header || (options.headerLine ?? header.line) !== header.line) {
    throw options.headerLine
      ? badFile(path, `has no header on line ${from}. Check --header-line`)
      : badFile(path, 'has no header. Give a file whose first row names its columns');
  }

  const names = header.cells.slice(0, filledWidth(header));
  const columns = names.map((name, place) => name.trim() || `column ${place + 1}`);
  const twice = columns.find((name, place) => columns.indexOf(name) < place);
  if (twice !== undefined) {
    throw badFile(
      path,
      `has two columns named ${quote(twice)} on line ${header.line}. Rename one, or give the header's line with --header-line`,
    );
  }
  const isSpaced = names.length > 1 && names.slice(1).every((name) => name.startsWith(' '));
  return {
    dialect: { ...dialect, ltrim: dialect.ltrim || isSpaced },
    headerLine: header.line,
    columns,
    width: width >= columns.length && width <= header.cells.length ? width : header.cells.length,
  };
}

interface Reading {
  readonly dialect: CsvDialect;
  readonly records: readonly CsvRecord[];
  /** The commonest number of cells above one, and how many records have it. */
  readonly width: number;
  readonly agreeing: number;
}

function readingOf(lines: readonly string[], dialect: CsvDialect, from: number): Reading {
  const records = new CsvRecords(dialect, from)
    .take(lines, true)
    .filter((one) => filledWidth(one) > 0);
  const counts = new Map<number, number>();
  for (const { cells } of records)
    if (cells.length > 1) counts.set(cells.length, (counts.get(cells.length) ?? 0) + 1);
  const [width = 1, agreeing = 0] = [...counts].sort((a, b) => b[1] - a[1])[0] ?? [];
  return { dialect, records, width, agreeing };
}

/** A title fills fewer cells than the rows below it. */
function findHeader(records: readonly CsvRecord[]): CsvRecord | undefined {
  const most = (numbers: number[]): number =>
    numbers.sort((a, b) => b - a)[numbers.length >> 2] ?? 0;
  const least = Math.max(
    most(records.map(filledWidth)),
    Math.min(2, most(records.map(({ cells }) => cells.length))),
  );
  const found = records.find((record) => filledWidth(record) >= least);
  // Where many rows have a value too many, that is one of them.
  const [first] = records;
  const hasNumber = ({ cells }: CsvRecord): boolean => cells.some((cell) => /^\s*-?\d/.test(cell));
  return found && first && hasNumber(found) && filledWidth(first) > 1 && !hasNumber(first)
    ? first
    : found;
}
