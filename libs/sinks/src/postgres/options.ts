import { z } from 'zod';
import { type OptionsOf, POSTGRES_URL, setting } from '#core/config/setting.js';
import { checkOptional, columnsOption, optionalOption } from '../columns-option.js';

const fitsIn = (bytes: number) => (name: string) =>
  /^[^\0]+$/.test(name) && Buffer.byteLength(name) <= bytes;

const fields = {
  url: setting(POSTGRES_URL),
  /** `name` or `schema.name`, taken as written. It is created if it is missing. */
  table: z.string().refine(
    // PostgreSQL cuts names at 63 bytes, and a mirror adds a suffix for its table of versions.
    (table) => table.split('.').length <= 2 && table.split('.').every(fitsIn(54)),
    'must be "name" or "schema.name", each of 1 to 54 bytes',
  ),
  /** `log` keeps one row per event, `mirror` the newest payload per key. */
  mode: z.enum(['log', 'mirror']).default('log'),
  /** For a mirror into a table that exists: where each of its columns comes from. */
  columns: columnsOption(z.string().refine(fitsIn(63))),
  /** The columns that go back to their default, or to NULL, when an event lacks their path. */
  optional: optionalOption,
};

export const postgresOptions = z
  .strictObject(fields)
  .refine(({ mode, columns }) => !columns || mode === 'mirror', {
    path: ['columns'],
    error: 'is for mirrors only. Set mode to "mirror", or remove it',
  })
  .check(checkOptional);

export type PostgresOptions = OptionsOf<typeof fields>;
