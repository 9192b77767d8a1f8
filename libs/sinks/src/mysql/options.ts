import { z } from 'zod';
import {
  checkColumns,
  clientOptionsBut,
  columnsOption,
  isTlsOption,
  MYSQL_RESERVED,
  MYSQL_URL,
  optionalOption,
} from '#clients';
import { type OptionsOf, setting } from '#core/config';

const isName = (longest: number) => (name: string) =>
  /^[^\0\u{10000}-\u{10ffff}]+(?<! )$/u.test(name) && name.length <= longest;

const fields = {
  url: setting(MYSQL_URL),
  /** `name` or `database.name`, taken as written. It is created if it is missing. */
  table: z.string().refine((table) => {
    const [name = '', ...database] = table.split('.').reverse();
    // A name has up to 64 characters, and a mirror adds a suffix for its table of versions.
    return database.length <= 1 && database.every(isName(64)) && isName(55)(name);
  }, 'must be "name" or "database.name", where the name has 1 to 55 characters, no emoji and no space at its end'),
  /** `log` keeps one row per event, `mirror` the newest payload per key. */
  mode: z.enum(['log', 'mirror']).default('log'),
  /** For a mirror into a table that exists: where each of its columns comes from. */
  columns: columnsOption(z.string().refine(isName(64))),
  /** Those of `columns` that go back to their default when an event lacks their path. */
  optional: optionalOption,
  /** Options for a connection of mysql2, such as `ssl`. */
  client: clientOptionsBut((name) => {
    if (MYSQL_RESERVED.includes(name)) return 'The sink sets it';
    return name !== 'ssl' && isTlsOption(name)
      ? 'mysql2 takes all of TLS in client.ssl'
      : undefined;
  }),
};

export const mysqlOptions = z.strictObject(fields).check(checkColumns);

/** The options of `mysqlSink()`. */
export type MysqlOptions = OptionsOf<typeof fields>;
