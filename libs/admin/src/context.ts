import type { Database } from '#core/database/database.js';
import type { Setup } from '#sinks/registry.js';

/** What every operation works with. */
export interface Context extends Setup {
  readonly db: Database;
  /** The outbox's schema, quoted for SQL. */
  readonly schema: string;
  /** Who the audit says it was, beside the database role. */
  readonly actor: string | undefined;
}

/** How far a long operation is. */
export interface Progress {
  /** Rows so far. */
  readonly done: number;
  /** From 0 to 1, if that is known. */
  readonly fraction: number | null;
}

export interface RunOptions {
  /** Stops it after the chunk that is under way. What it has done stays done. */
  readonly signal?: AbortSignal;
  readonly onProgress?: (progress: Progress) => void;
  /** Called now and then with what a rename, a removal or a load has to wait for. */
  readonly onWait?: (reason: string) => void;
}
