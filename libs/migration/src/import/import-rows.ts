import { DEFAULT_SCHEMA, invalidRequest, quote } from '#core';
import type { Db } from '../database.js';
import { RejectedRow } from '../row.js';
import { nameAmong } from './columns.js';
import type { ImportReport } from './options.js';
import { asSource } from './pages.js';
import { checkRowsOptions, type ImportRowsOptions, type RowsOptions } from './rows-options.js';
import { type Item, RowsTarget } from './rows-target.js';
import { Run } from './run.js';
import type { Entry, Source } from './source.js';

const SHOWN_COLUMNS = 50;

/**
 * Turns each row into one event with the origin "import", unless its key is there already.
 * It may be killed, and run again.
 */
export async function importRows<D extends Db, Row, Column extends string = never>(
  given: ImportRowsOptions<D, Row, Column>,
): Promise<ImportReport> {
  const options = given as unknown as RowsOptions;
  checkRowsOptions(options);
  const { db, schema = DEFAULT_SCHEMA, key, references = {} } = options;
  const source = asSource(options.source);
  const target = new RowsTarget(schema, { ...options, live: options.live ?? source.live });
  const needed = key === undefined ? [] : [key, ...Object.keys(references)];

  const items: Source<Item> = {
    fingerprint: source.fingerprint,
    async *pages(size, after) {
      let checked = after !== undefined;
      for await (const page of source.pages(size, after)) {
        checked ||= checkColumns(page.entries, needed);
        const entries = page.entries.map(({ line, row }) => ({
          line,
          row: row instanceof RejectedRow ? row : target.prepare(row),
        }));
        yield { ...page, entries };
      }
    },
  };
  return new Run(db, schema, items, target, options).toEnd();
}

/** A column that none of the first rows has is misspelt. Returns false if there was no row to go by. */
function checkColumns(entries: readonly Entry<unknown>[], needed: readonly string[]): boolean {
  const rows = entries.map(({ row }) => row).filter((row) => !(row instanceof RejectedRow));
  const columns = [...new Set(rows.flatMap((row) => Object.keys(Object(row) as object)))];
  const missing = needed.find((column) => nameAmong(columns, column) === undefined);
  if (rows.length === 0 || missing === undefined) return rows.length > 0;
  const shown = columns.slice(0, SHOWN_COLUMNS).map(quote).join(', ') || 'none';
  throw invalidRequest(
    `There is no column ${quote(missing)}. The columns are ${shown}${columns.length > SHOWN_COLUMNS ? ', and more' : ''}.`,
  );
}
