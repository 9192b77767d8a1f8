import type { Db, TrxOf } from '../database.js';
import type { RejectedRow } from '../row.js';

export type Outcome = 'imported' | 'present' | RejectedRow;

/** What an import makes of its rows. */
export interface Target<Row> {
  /** Tells this import's checkpoint from those of others. */
  readonly name: string;
  /** Names a row in a report, where its line would not. */
  keyOf(row: Row): string | undefined;
  /** Imports the rows that are not in yet, and returns each one's outcome. If it throws, none is. */
  take(trx: TrxOf<Db>, rows: readonly Row[]): Promise<Outcome[]>;
  /** Has the last word on each row's outcome, once its transaction has ended. */
  review?(row: Row, line: number, outcome: 'imported' | 'present'): Outcome;
  /** The row as its source gave it, if `Row` wraps that. A rejection names one of its columns. */
  columnsOf?(row: Row): unknown;
}
