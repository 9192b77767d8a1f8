import { z } from 'zod';

/** A row that an import rejected, with the reason. */
export interface Rejection {
  /** In a file, the line on which the row starts. Elsewhere its number, from 1. */
  readonly line: number;
  readonly column: string | null;
  readonly key: string | null;
  readonly message: string;
}

/** `read` is the sum of the other three. */
export interface ImportCounts {
  readonly read: number;
  readonly imported: number;
  readonly present: number;
  readonly rejected: number;
}

/** The progress that an import passes to `onProgress`. */
export interface ImportProgress extends ImportCounts {
  /** How much of the source is done, from 0 to 1, if that is known. */
  readonly fraction: number | null;
}

/** The result of an import. */
export interface ImportReport extends ImportCounts {
  readonly dryRun: boolean;
  /** The rows that an interrupted run had passed. They count as read and as present. */
  readonly resumedAfter: number;
  /** The first 100. `onRejected` gets them all. */
  readonly rejections: readonly Rejection[];
}

/** The options of every import. */
export interface ImportOptions {
  /** The most rows in one transaction. Default 1,000. */
  readonly batchSize?: number;
  /** Runs each batch, and rolls it back. */
  readonly dryRun?: boolean;
  /** Default: as many as the database takes. */
  readonly rowsPerSecond?: number;
  readonly onProgress?: (progress: ImportProgress) => unknown;
  /** The import waits for a promise that it returns. */
  readonly onRejected?: (rejection: Rejection) => unknown;
  /** Stops the import after the transaction that is under way. */
  readonly signal?: AbortSignal;
}

export const callback = z.custom((value) => typeof value === 'function', 'must be a function');

export const contractOption = z.custom(
  (value) => typeof (Object(value) as { create?: unknown }).create === 'function',
  'must be made by defineEvent()',
);

export const IMPORT_OPTIONS = z.strictObject({
  batchSize: z.int().min(1).max(100_000).optional(),
  dryRun: z.boolean().optional(),
  rowsPerSecond: z.number().min(0.001).optional(),
  onProgress: callback.optional(),
  onRejected: callback.optional(),
  signal: z.custom((value) => 'aborted' in Object(value), 'must be an AbortSignal').optional(),
} satisfies Record<keyof ImportOptions, unknown>);
