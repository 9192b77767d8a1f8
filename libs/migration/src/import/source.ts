import type { RejectedRow } from '../row.js';

/** One item that an import's `Source` has read. */
export interface Entry<Row> {
  /** In a file, the line on which the row starts. Elsewhere its number, from 1. */
  readonly line: number;
  /** Or why it could not be read. */
  readonly row: Row | RejectedRow;
}

/** A page of items that an import's `Source` has read. */
export interface Page<Row> {
  readonly entries: readonly Entry<Row>[];
  /** Lets `pages` go on after this page. A source without it is read again from its start. */
  readonly position?: string;
  /** How much of the source has been read, from 0 to 1, if that is known. */
  readonly fraction?: number;
}

/** Where an import reads its rows. */
export interface Source<Row> {
  /** Changes with whatever would make a position mean something else. It holds no secret. */
  readonly fingerprint?: string;
  /** Its rows change by themselves, as a table's do, so one that differs from its import is no fault. */
  readonly live?: boolean;
  /** Pages of up to `size` rows. It holds files and connections only while it is being read. */
  pages(size: number, after?: string): AsyncIterable<Page<Row>>;
}
