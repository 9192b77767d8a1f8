import { z } from 'zod';
import { checkColumns, columnsOption, fitsIn, optionalOption, tableName } from '#clients';
import { type OptionsOf, POSTGRES_URL, setting } from '#core/config';

const fields = {
  url: setting(POSTGRES_URL),
  /** `name` or `schema.name`, taken as written. It is created if it is missing. */
  table: tableName,
  /** `log` keeps one row per event, `mirror` the newest payload per key. */
  mode: z.enum(['log', 'mirror']).default('log'),
  /** For a mirror into a table that exists: where each of its columns comes from. */
  columns: columnsOption(z.string().refine(fitsIn(63))),
  /** The columns that go back to their default, or to NULL, when an event lacks their path. */
  optional: optionalOption,
};

export const postgresOptions = z.strictObject(fields).check(checkColumns);

/** The options of `postgresSink()`. */
export type PostgresOptions = OptionsOf<typeof fields>;
