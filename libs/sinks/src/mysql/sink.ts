import { parseOptions, resolveSetting, secretsIn } from '#core/config/setting.js';
import { Unmarkable } from '#core/mark.js';
import type { Path } from '#core/path.js';
import { Outage, type Sink, type StoredEvent, type WriteContext } from '#core/sink.js';
import { resolveClientOptions } from '../client-options.js';
import { Links } from '../links.js';
import { classify } from './classify.js';
import { logStore } from './log.js';
import { mappedMirrorStore } from './mapped-mirror.js';
import { MarkTable } from './marks.js';
import { mirrorStore } from './mirror.js';
import { MYSQL_URL, type MysqlOptions, mysqlOptions } from './options.js';
import { blankLog, logReading } from './read-log.js';
import { mappedReading } from './read-mapped.js';
import { mirrorReading } from './read-mirror.js';
import { Session } from './session.js';
import { isMissingTable } from './table.js';
import { LacksEpochs, versionsTable } from './versions.js';

// A table that is missing, and a column.
const MENDINGS = 2;

export function createSink(options: MysqlOptions, path: Path): Sink {
  const { url, table, mode, columns, client } = parseOptions(mysqlOptions, options, path);
  const address = resolveSetting(url, MYSQL_URL, [...path, 'url']);
  const given = resolveClientOptions(client, [...path, 'client']);
  const sessions = new Links<Session>({
    server: 'MySQL',
    connect: (onLost) => Session.open(address, given.options, onLost),
    destroy: (session) => session.destroy(),
  });
  const store = columns
    ? mappedMirrorStore(table, columns)
    : { log: logStore, mirror: mirrorStore }[mode](table);
  const reading = columns
    ? mappedReading(table, columns)
    : { log: logReading, mirror: mirrorReading }[mode](table);
  const marks = new MarkTable(
    columns ? 'columns' : mode,
    mode === 'log' ? [table] : [table, versionsTable(table)],
  );

  async function write(
    session: Session,
    events: readonly StoredEvent[],
    context: WriteContext,
  ): Promise<void> {
    const { outboxId, timeoutMs, stamp } = context;
    const work = (): Promise<boolean> => store.write(session, events, outboxId);
    const removes = mode === 'mirror' && events.every(({ tombstone }) => tombstone);
    const unstamped = removes
      ? (): Promise<boolean> => marks.aroundRemoval(session, context, work)
      : work;
    for (let mended = 0; ; mended++) {
      try {
        const batch = await session.transaction<number | boolean>(timeoutMs, () =>
          stamp ? marks.around(session, context, stamp, work) : unstamped(),
        );
        if (typeof batch === 'number') stamp?.counted(batch);
        return;
      } catch (error) {
        const isMissing = isMissingTable(error);
        if (mended === MENDINGS || !(isMissing || error instanceof LacksEpochs)) throw error;
        await session.transaction(timeoutMs, async () =>
          isMissing ? store.create(session) : store.addEpochs?.(session),
        );
      }
    }
  }

  function use<T>({ signal }: WriteContext, work: (session: Session) => Promise<T>): Promise<T> {
    return sessions.use(signal, (session) =>
      work(session).catch((cause: unknown) => {
        const error = classify(cause);
        // A session keeps the rights that it began with, and after a failover the wrong server.
        if (error instanceof Outage || error instanceof Unmarkable) session.retire();
        throw error;
      }),
    );
  }

  function transact<T>(context: WriteContext, work: (session: Session) => Promise<T>): Promise<T> {
    return use(context, (session) => session.transaction(context.timeoutMs, () => work(session)));
  }

  function read<T>(context: WriteContext, work: (session: Session) => Promise<T>): Promise<T> {
    return transact(context, async (session) => {
      // So that a mirror's rows and its versions are of the same moment.
      await session.run('set transaction isolation level repeatable read, read only');
      return work(session);
    });
  }

  const blank: Sink['blank'] = (key, lastVersion, context) =>
    transact(context, (session) => blankLog(session, table, key, lastVersion));

  return {
    batchSize: 1000,
    // Two, so that a row which is locked in the table does not take the only call.
    concurrency: 2,
    timeoutMs: 8000,
    secrets: [...secretsIn(address), ...given.secrets],
    keeps: mode,
    reader: {
      compare: (events, context) =>
        read(context, (session) => reading.compare(session, events, context.outboxId)),
      list: (after, context) => read(context, (session) => reading.list(session, after)),
    },
    ...(mode === 'log' && { blank }),
    marks: {
      read: (context) => read(context, (session) => marks.read(session, context)),
      claim: (claim, context) =>
        transact(context, (session) => marks.claim(session, claim, context)),
    },
    write: (events, context) => use(context, (session) => write(session, events, context)),
    close: () => sessions.close(),
  };
}
