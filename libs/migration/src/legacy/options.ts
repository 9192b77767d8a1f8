import { z } from 'zod';
import { MYSQL_URL } from '#clients';
import { type DatabaseRule, POSTGRES_URL, setting } from '#core/config';

export const LEGACY_URL: DatabaseRule = {
  logsIn: true,
  test: (url) => POSTGRES_URL.test(url) || MYSQL_URL.test(url),
  wanted: 'a URL that starts with postgres:// or mysql://',
  problem: (url) => (POSTGRES_URL.test(url) ? POSTGRES_URL.problem?.(url) : undefined),
};

const column = z.string().regex(/^[^\0]+$/, 'must name a column');

export const keyOption = z
  .union([column, z.array(column).min(1).max(32).readonly()], 'must be a column, or a list of them')
  .transform((key): readonly string[] => (typeof key === 'string' ? [key] : key));

export const legacyOptions = z.strictObject({
  url: setting(LEGACY_URL),
  /** `name` or `schema.name`, taken as written. */
  table: z.string().regex(/^([^.\0]+\.)?[^.\0]+$/, 'must be "name" or "schema.name"'),
  /** The column, or the columns, that tell its rows apart. */
  key: keyOption,
});

export const bareName = (table: string): string => table.slice(table.indexOf('.') + 1);
