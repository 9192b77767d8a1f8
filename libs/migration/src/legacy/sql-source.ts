import { z } from 'zod';
import {
  bareUrl,
  type DatabaseSetting,
  type DatabaseUrl,
  parseOptions,
  resolveSetting,
  setting,
} from '#core/config';
import type { Source } from '../import/source.js';
import type { TextRow } from '../row.js';
import { keysetPages } from './keyset.js';
import { keyOption, LEGACY_URL } from './options.js';
import { openServer } from './server.js';

/** The argument of `sqlSource()`. */
export interface SqlSourceOptions {
  /** Of PostgreSQL, MySQL or MariaDB. */
  readonly url: DatabaseSetting;
  /** A SELECT without ORDER BY or LIMIT. */
  readonly query: string;
  /** For its `$1` or `?`. */
  readonly values?: readonly (string | number | bigint | null)[];
  /** The column, or the columns, to page by. They should be unique, and have an index. */
  readonly key: string | readonly string[];
}

const sqlSourceOptions = z.strictObject({
  url: setting(LEGACY_URL),
  query: z.string().regex(/\S/, 'must be a SELECT'),
  values: z.array(z.union([z.string(), z.number(), z.bigint(), z.null()])).default([]),
  key: keyOption,
});

/** The rows of a query, a page at a time, with every value as text. */
export function sqlSource(options: SqlSourceOptions): Source<TextRow> {
  const { url, query, values, key } = parseOptions(sqlSourceOptions, options, ['sqlSource']);
  const address = resolveSetting(url, LEGACY_URL, ['sqlSource', 'url']);
  const relation = { query, key, values: values.map((value) => value?.toString() ?? null) };
  return {
    live: true,
    fingerprint: fingerprintOf(address, relation),
    async *pages(size, after) {
      const server = await openServer(address);
      try {
        yield* keysetPages(server, relation, size, after);
      } finally {
        await server.close();
      }
    },
  };
}

/** Without the credentials and the options of the URL. */
export function fingerprintOf(address: DatabaseUrl, relation: unknown): string {
  return JSON.stringify([bareUrl(address).replace(/\?.*/s, '').replace(/.*@/s, ''), relation]);
}
