import { requiredPaths, versionsTable } from '#clients';
import {
  classify,
  classifyWrite,
  Database,
  dropGoneRowKeys,
  isMissingTable,
  keepOutOfStatistics,
  type Query,
  quoteTable,
  resample,
  STORE_CONNECTIONS,
} from '#clients/postgres';
import type { Path } from '#core';
import { loginKey, parseOptions, POSTGRES_URL, resolveSetting, secretsIn } from '#core/config';
import { type Sink, StoreChanged, type StoredEvent, type WriteContext } from '#core/sink';
import { blame, isBadValue } from './blame.js';
import { jointOf } from './joint.js';
import { LOG_COLUMNS, logStore } from './log.js';
import { mappedRows } from './mapped-mirror.js';
import { mirrorStore, payloadRows } from './mirror.js';
import { type PostgresOptions, postgresOptions } from './options.js';
import { blankLog, logReading } from './read-log.js';
import { mappedReading } from './read-mapped.js';
import { mirrorReading } from './read-mirror.js';
import { readerOf } from './reading.js';

export function createSink(options: PostgresOptions, path: Path): Sink {
  const { url, table, mode, columns, optional } = parseOptions(postgresOptions, options, path);
  const mapping = columns && { sources: columns, optional };
  const address = resolveSetting(url, POSTGRES_URL, [...path, 'url']);
  const db = new Database(address, STORE_CONNECTIONS, { shared: {}, durable: true });
  const mirror =
    mode === 'mirror' &&
    mirrorStore(table, mapping ? mappedRows(table, mapping) : payloadRows(table));
  const store = mirror || logStore(table);
  const reading = mapping
    ? mappedReading(mapping)
    : { log: logReading, mirror: mirrorReading }[mode];
  const own = { log: LOG_COLUMNS, mirror: ['key', 'key_version', 'payload'] }[mode];
  const written = columns ? Object.keys(columns) : own;

  const forget = (query: Query): Promise<void> =>
    columns
      ? dropGoneRowKeys(query, quoteTable(versionsTable(table)))
      : keepOutOfStatistics(query, quoteTable(table));

  async function write(events: readonly StoredEvent[], context: WriteContext): Promise<void> {
    try {
      await store.write(db, events, context);
    } catch (error) {
      if (!isMissingTable(error)) throw error;
      await db.transaction((query) => store.create(query), context);
      await store.write(db, events, context).catch((again: unknown) => {
        // What is still missing is the table of marks.
        throw context.stamp && isMissingMarks(again) ? new StoreChanged() : again;
      });
    }
    if (events.some(({ origin }) => origin === 'erasure')) await db.transaction(forget, context);
  }

  const isMissingMarks = (error: unknown): boolean =>
    isMissingTable(error) && (error as Error).message.includes(`${table}_mark`);
  const fail = (error: unknown): never => {
    throw classify(error, written);
  };

  return {
    batchSize: 1000,
    // Two, so that a row which is locked in the table does not take the only call.
    concurrency: 2,
    timeoutMs: 8000,
    secrets: secretsIn(address),
    keeps: mode,
    reader: {
      ...readerOf(db, table, reading),
      ...(columns && { paths: requiredPaths(columns, optional) }),
    },
    ...(mode === 'log' && { blank: blankLog(db, table), removes: true }),
    marks: {
      read: (context) => store.marks.read(db, context).catch(fail),
      claim: (claim, context) => store.marks.claim(db, claim, context).catch(fail),
      async inherit(parentId, source, context) {
        if (source !== loginKey(address)) return;
        await db.transaction(async (query) => {
          if (await store.marks.inherit(query, parentId, context))
            await store.inherit?.(query, parentId, context.outboxId);
        }, context);
      },
    },
    ...(mirror && { joint: jointOf(db, loginKey(address), mirror, { table, written }) }),
    ...(columns && {
      resample: (context) => db.transaction((query) => resample(query, quoteTable(table)), context),
    }),
    async write(events, context) {
      try {
        await write(events, context).catch(async (error: unknown) => {
          // A batch is halved whatever the cause, so only the last step needs to know.
          if (events.length > 1 || !isBadValue(error)) throw error;
          const fault = await blame(db, table, written, error, context);
          // Nothing is found either if the table has just been mended.
          if (!fault) return write(events, context);
          throw fault;
        });
      } catch (error) {
        throw classifyWrite(error, written);
      }
    },
    close: () => db.close(),
  };
}
