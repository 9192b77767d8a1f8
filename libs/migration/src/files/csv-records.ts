import { CsvError, parse } from 'csv-parse/sync';
import { MAX_ROW_LENGTH } from './lines.js';

export interface CsvDialect {
  readonly delimiter: string;
  /** The file has a space after each delimiter. */
  readonly ltrim?: boolean;
}

export interface CsvRecord {
  /** The line on which it starts. */
  readonly line: number;
  readonly cells: readonly string[];
  /** The place of a cell whose quotes do not match. There are no cells then. */
  readonly misquoted?: number;
}

const LINE_END = /\r\n?|\n/g;
const RAGGED = { record_delimiter: ['\r\n', '\n', '\r'], relax_column_count: true };

/**
 * Cuts lines into records. A stray quote costs only its own line: read leniently, it could swallow the
 * rows after it.
 */
export class CsvRecords {
  #pending: string[] = [];
  /** A quote is open, and is tried again when the text has doubled. */
  #retryAt = 0;
  #leftOpen = false;

  constructor(
    private readonly dialect: CsvDialect,
    private line = 1,
  ) {}

  /** The records that these lines complete. `isLast` says that no more will come. */
  take(lines: readonly string[], isLast: boolean): CsvRecord[] {
    this.#pending = this.#pending.concat(lines);
    const records: CsvRecord[] = [];
    while (this.#pending.length > 0) {
      const text = this.#pending.join('');
      if (text.length < this.#retryAt && !isLast) break;
      this.#retryAt = 0;
      const fault = this.#parse(text, {}, records);
      if (!fault) break;
      if (Number(fault.records) > 0) this.#parse(text, { to: Number(fault.records) }, records);

      const open = this.#pending.reduce((length, line) => length + line.length, 0);
      if (fault.code === 'CSV_QUOTE_NOT_CLOSED' && !isLast && open <= MAX_ROW_LENGTH) {
        this.#retryAt = Math.min(open * 2, MAX_ROW_LENGTH + 1);
        break;
      }
      const [line = ''] = this.#pending;
      const isOdd = line.split('"').length % 2 === 0;
      // As in `5" disk`, where the character is meant, unless it ends the value of a rejected line.
      const isLiteral = fault.code === 'INVALID_OPENING_QUOTE' && !(isOdd && this.#leftOpen);
      if (isLiteral && !this.#parse(line, { relax_quotes: true }, records)) continue;
      if (isOdd) this.#leftOpen = !this.#leftOpen;
      records.push({ line: this.line++, cells: [], misquoted: Number(fault.index) });
      this.#pending.shift();
    }
    return records;
  }

  /** Moves the text's records out of the pending lines, or returns why it cannot. */
  #parse(text: string, options: object, records: CsvRecord[]): CsvError | undefined {
    const from = this.line;
    try {
      for (const cells of parse(text, { ...this.dialect, ...options, ...RAGGED })) {
        records.push({ line: this.line++, cells });
        for (const cell of cells) this.line += cell.match(LINE_END)?.length ?? 0;
      }
    } catch (error) {
      if (error instanceof CsvError) return error;
      throw error;
    }
    this.#pending.splice(0, this.line - from);
    return undefined;
  }
}

/** How many cells it has, without the empty ones at its end. */
export const filledWidth = ({ cells }: CsvRecord): number =>
  cells.findLastIndex((cell) => cell.trim() !== '') + 1;
