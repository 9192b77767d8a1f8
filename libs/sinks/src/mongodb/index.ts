import { unescape } from 'node:querystring';
import { invalidConfig, parseOptions, resolveSetting, secretsIn } from '#core/config/setting.js';
import { formatPath, type Path } from '#core/path.js';
import type { Sink } from '#core/sink.js';
import { resolveClientOptions } from '../client-options.js';
import { Link } from '../link.js';
import { classify } from './classify.js';
import { connector } from './connect.js';
import { writeLog } from './log.js';
import { writeMirror } from './mirror.js';
import {
  MONGODB_URL,
  type MongodbOptions,
  mongodbOptions,
  NO_DATABASE,
  partsOf,
} from './options.js';

export type { MongodbOptions };

/** Copies events into a collection: one document per event, or the newest snapshot per key. */
export function mongodbSink(options: MongodbOptions, path: Path = []): Sink {
  const { url, database, collection, mode, client } = parseOptions(mongodbOptions, options, path);
  const address = resolveSetting(url, MONGODB_URL, [...path, 'url']);
  const parts = partsOf(address);
  const name = database ?? unescape(parts.database);
  if (name === '') throw invalidConfig(`${formatPath([...path, 'database'])}: ${NO_DATABASE}`);
  const given = resolveClientOptions(client, [...path, 'client']);
  const link = new Link(connector(address, given.options));
  const write = mode === 'log' ? writeLog : writeMirror;

  return {
    batchSize: 1000,
    concurrency: 2,
    timeoutMs: 8000,
    // secretsIn() reads a URL with one host.
    secrets: [...secretsIn(`mongodb://user:${parts.password}@host`), ...given.secrets],
    write: (events, { signal, timeoutMs, outboxId }) =>
      link
        .use(signal, (mongo) =>
          write({ db: mongo.db(name), collection, timeoutMs }, events, outboxId),
        )
        .catch((error: unknown) => {
          throw classify(error);
        }),
    close: () => link.close(),
  };
}
