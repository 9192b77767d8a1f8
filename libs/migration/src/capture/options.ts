import { z } from 'zod';
import { type DatabaseSetting, POSTGRES_URL, setting } from '#core/config';
import type { Capture } from '#store/migrating';
import { schemaOption } from '../database.js';
import { IMPORT_OPTIONS } from '../import/options.js';
import { keyOption, legacyOptions } from '../legacy/options.js';

/** Names the monolith's database and its outbox, for the capture functions. */
export interface CaptureOptions {
  /** The monolith's database, which has an outbox of its own. Connect as that outbox's owner. */
  readonly database: DatabaseSetting;
  /** Of the outbox. Default `outbox`. */
  readonly schema?: string;
}

/** The argument of `addCapture()`. */
export interface AddCaptureOptions extends CaptureOptions {
  /** `name` or `schema.name`, taken as written. */
  readonly table: string;
  /** Default `legacy.<name>`. */
  readonly type?: string;
  /** Default `<name>/`. */
  readonly keyPrefix?: string;
  /** The NOT NULL columns of a unique index. Default: the primary key. */
  readonly key?: string | readonly string[];
  /** The columns that no event may hold. */
  readonly exclude?: readonly string[];
  /** Columns to let in that were left out before, or that are generated from one that is. */
  readonly include?: readonly string[];
  /** False leaves the rows that are there alone. */
  readonly snapshot?: boolean;
  readonly rowsPerSecond?: number;
  readonly onProgress?: (progress: SnapshotCounts) => unknown;
  /** Stops the snapshot, which the next call goes on with. */
  readonly signal?: AbortSignal;
}

export interface SnapshotCounts {
  readonly read: number;
  /** Fewer than were read where a key's newest event was up to date. */
  readonly appended: number;
}

/** The result of `addCapture()`. */
export type CaptureReport = Capture & SnapshotCounts;

const text = z.string().regex(/^[^\0]*$/, 'must hold no NUL');

export const captureOptions = z.strictObject({
  database: setting(POSTGRES_URL),
  schema: schemaOption,
});

export const tableOptions = captureOptions.extend({ table: legacyOptions.shape.table });

export const addOptions = tableOptions.extend({
  type: text.optional(),
  keyPrefix: text.optional(),
  key: keyOption.optional(),
  exclude: z.array(text).default([]),
  include: z.array(text).default([]),
  snapshot: z.boolean().default(true),
  ...IMPORT_OPTIONS.pick({ rowsPerSecond: true, onProgress: true, signal: true }).shape,
});
