import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { z } from 'zod';
import { parseOptions } from '#core/config';
import type { Lines } from '#core/text';
import { BATCH_BYTES } from '../import/size.js';
import type { Entry, Page, Source } from '../import/source.js';
import type { TextRow } from '../row.js';
import { findLayout, SAMPLE_LINES } from './csv-layout.js';
import { csvReader, type RowReader } from './csv.js';
import { badFile, fileLines, MAX_ROW_LENGTH, NOT_TEXT } from './lines.js';
import { type JsonRow, ndjsonReader } from './ndjson.js';

/** The options of `fileSource()`. */
export interface FileOptions {
  /** Default: by the file's extension, or else its first character. */
  readonly format?: 'csv' | 'ndjson';
  /** Of a file without a byte order mark. Default `utf-8`. */
  readonly encoding?: string;
  /** One character, or `tab`. Default: detected. */
  readonly delimiter?: string;
  /** The line that names the columns, from 1. Default: detected. */
  readonly headerLine?: number;
  /** Reads the rows of a CSV file that look like totals or notes, which are otherwise rejected. */
  readonly keepTotals?: boolean;
}

const fileOptions = z.strictObject({
  format: z.enum(['csv', 'ndjson']).optional(),
  encoding: z
    .string()
    .refine(isEncoding, 'must be one such as utf-8, utf-16le or windows-1252')
    .optional(),
  delimiter: z
    .string()
    .regex(/^([^"\r\n]|tab|\\t)$/u, 'must be one character other than a quote, or "tab"')
    .transform((text) => (text === 'tab' || text === '\\t' ? '\t' : text))
    .optional(),
  headerLine: z.int().min(1).max(1000).optional(),
  keepTotals: z.boolean().optional(),
});

/** The rows of a CSV or NDJSON file. It is read as a stream, so its size costs no memory. */
export function fileSource<Row extends JsonRow = TextRow>(
  path: string,
  given: FileOptions = {},
): Source<Row> {
  parseOptions(z.string().min(1), path, ['fileSource', 'path']);
  const options = parseOptions(fileOptions, given, []);
  const stats = statsOf(path);
  return {
    fingerprint: stats && JSON.stringify([resolve(path), stats, options]),
    async *pages(size, after = '0') {
      let entries: Entry<Row>[] = [];
      let [pageFrom, read] = [0, 0];
      const page = (count: number): Page<Row> => {
        const taken = entries.splice(0, count);
        pageFrom = read;
        return {
          entries: taken,
          position: String(taken.at(-1)?.line),
          fraction: stats && Math.min(1, read / stats.size),
        };
      };
      for await (const chunk of rowsOf(path, options)) {
        entries = entries.concat(
          chunk.entries.filter(({ line }) => line > Number(after)) as Entry<Row>[],
        );
        read = chunk.bytes;
        while (entries.length >= size) yield page(size);
        if (entries.length > 0 && read - pageFrom > BATCH_BYTES) yield page(size);
      }
      if (entries.length > 0) yield page(size);
    },
  };
}

async function* rowsOf(
  path: string,
  options: FileOptions,
): AsyncIterable<{ entries: Entry<JsonRow>[]; bytes: number }> {
  let reader: RowReader<JsonRow> | undefined;
  let held: Lines = { lines: [], bytes: 0 };
  const wanted = (options.headerLine ?? 1) + SAMPLE_LINES;
  for await (const { lines, bytes } of fileLines(path, options.encoding)) {
    held = { lines: held.lines.concat(lines), bytes };
    if (!reader && held.lines.length < wanted && bytes < MAX_ROW_LENGTH) continue;
    reader ??= readerFor(path, held.lines, options);
    yield { entries: reader(held.lines.splice(0), false), bytes };
  }
  reader ??= readerFor(path, held.lines, options);
  yield { entries: reader(held.lines, true), bytes: held.bytes };
}

function readerFor(
  path: string,
  head: readonly string[],
  options: FileOptions,
): RowReader<JsonRow> {
  const first = head.find((line) => line.trim() !== '') ?? '';
  if (first.includes('\0')) {
    throw badFile(
      path,
      `has NUL characters in its first line. If it is UTF-16, name its encoding, as with --encoding utf-16le. ${NOT_TEXT}`,
    );
  }
  const isJson = /\.(ndjson|jsonl?)$/i.test(path) || /^\s*(\[\s*)?(\{\s*("|$)|\[\s*$)/.test(first);
  return (options.format ?? (isJson ? 'ndjson' : 'csv')) === 'ndjson'
    ? ndjsonReader(path, head)
    : csvReader(findLayout(path, head, options), options.keepTotals);
}

/** Only of a plain file: a pipe gives other rows each time. Reading reports a missing one. */
function statsOf(path: string): { size: number; changed: number } | undefined {
  try {
    const stats = statSync(path);
    return stats.isFile() ? { size: stats.size, changed: stats.ctimeMs } : undefined;
  } catch {
    return undefined;
  }
}

function isEncoding(name: string): boolean {
  try {
    return new TextDecoder(name).encoding !== '';
  } catch {
    return false;
  }
}
