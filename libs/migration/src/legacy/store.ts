import type { Source } from '../import/source.js';
import type { TextRow } from '../row.js';
import type { Mark } from './marks.js';
import type { Columns } from './table.js';

/**
 * One table or collection of the monolith, in any kind of database. It only reads and writes: what to
 * write, and when a record changes hands, is decided elsewhere. Every call must end within 15 seconds or so.
 * Throw `Outage` if no record could be served now, and `Refusal` for one that will never be accepted as it is.
 */
export interface LegacyStore {
  /** For messages, and for the type of its changes, `legacy.<name>`. */
  readonly name: string;
  /** Text to keep out of stored errors and logs. */
  readonly secrets?: readonly string[];
  /** All rows, as `read` gives them. */
  readonly source: Source<TextRow>;
  /** Throws a `RejectedRow` if the row has no usable key. */
  idOf(row: TextRow): string;
  /** The rows as they are now, never from a replica. One that is left out counts as deleted. */
  read(legacyIds: readonly string[]): Promise<Map<string, TextRow>>;
  /** An id that no row has or will get, for a new row with these columns. */
  reserveId(columns: Columns): Promise<string>;
  /** Those that there are. */
  readMarks(legacyIds: readonly string[]): Promise<Mark[]>;
  /**
   * Gives `decide` these records' marks in their order, with zeros for one that has none, and makes the
   * writes that it returns: all or none, and only if no other call has changed those marks meanwhile.
   * `decide` may be asked again. The fence lets these writes pass, and a capture lists them as `bridged`.
   */
  write(
    legacyIds: readonly string[],
    decide: (marks: readonly Mark[]) => Promise<LegacyWrite[]>,
    signal?: AbortSignal,
  ): Promise<void>;
  readonly fence: LegacyFence;
  /**
   * Tells which records the monolith has written. `id` is a few letters and digits, and keeps apart the captures
   * of several services. Without it, the monolith's database needs an outbox of its own for that.
   */
  readonly capture?: (id: string) => LegacyCapture | Promise<LegacyCapture>;
  close(): Promise<void>;
}

/** One write to a record in the monolith, with its mark. */
export interface LegacyWrite {
  /** Replaces the record's mark. */
  readonly mark: Mark;
  /** Sets these columns and keeps the others, in a new row if there is none. Null deletes the row. Without it, the row stays. */
  readonly columns?: Columns | null;
  /** A row that has this id already is another record's, so the write must fail. */
  readonly isNew?: boolean;
}

/** Keeps the monolith from writing a record while the epoch of its mark is odd. */
export interface LegacyFence {
  /** Safe to repeat. */
  install(): Promise<void>;
  remove(): Promise<void>;
  /** Throws if it is not installed, or there is a way past it. */
  check(): Promise<void>;
  /** How many marks have an odd epoch. */
  countHandedOver(): Promise<number>;
}

/**
 * The part of a `LegacyStore` that reports the monolith's changes after a position. A position is any
 * text. Ferrybox stores it in the transaction that appends the changes before it.
 */
export interface LegacyCapture {
  /** Makes sure that changes are noted from now on, and returns the position of now. Safe to repeat. */
  install(): Promise<string>;
  remove(): Promise<void>;
  /**
   * The next few hundred changes, without waiting long for any. All before `position` is safely copied,
   * and may be forgotten. The same position may be asked for again, also by another process.
   */
  next(position: string, signal: AbortSignal): Promise<CapturedChanges>;
}

/** A batch of the monolith's changes, with the position from which to read on. */
export interface CapturedChanges {
  readonly changes: readonly CapturedChange[];
  /** What `write` has changed. Another service's bridge may have called it, and then this one has to follow. */
  readonly bridged?: readonly CapturedChange[];
  readonly position: string;
  /** Why changes before `position` may have been missed, such as "its oplog has moved on". Every record is then read again. */
  readonly gap?: string;
  /** Only where the fence cannot refuse a write: those that came after a handover, each with no value in `what`. A null id stands for any record. */
  readonly strays?: readonly { readonly legacyId: string | null; readonly what: string }[];
  /** If more changes are waiting: about how long ago these were made. */
  readonly behindMs?: number;
}

/** One insert, update or delete in the monolith. */
export interface CapturedChange {
  readonly legacyId: string;
  readonly operation: 'insert' | 'update' | 'delete';
}
