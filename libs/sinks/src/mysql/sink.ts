import {
  connectMsOf,
  Links,
  MYSQL_URL,
  requiredPaths,
  resolveClientOptions,
  versionsTable,
} from '#clients';
import {
  classify,
  connectionOptions,
  describeTable,
  Session,
  type Table,
  unlessMissing,
} from '#clients/mysql';
import type { Path } from '#core';
import { loginKey, parseOptions, resolveSetting, secretsIn } from '#core/config';
import { type JointWriter, Outage, type Sink, Unmarkable, type WriteContext } from '#core/sink';
import { blankLog, logStore } from './log.js';
import { mappedMirrorStore } from './mapped-mirror.js';
import { MarkTable } from './marks.js';
import { MirrorKeys } from './mirror-keys.js';
import { mirrorStore } from './mirror.js';
import { type MysqlOptions, mysqlOptions } from './options.js';
import { type Target, writeAlone, writeTogether } from './writer.js';

interface OwnJoint extends JointWriter {
  readonly table: string;
  readonly target: Target;
}

export function createSink(options: MysqlOptions, path: Path): Sink {
  const { url, table, mode, columns, optional, client } = parseOptions(mysqlOptions, options, path);
  const address = resolveSetting(url, MYSQL_URL, [...path, 'url']);
  const given = resolveClientOptions(client, [...path, 'client']);
  const connection = connectionOptions(address, given.options, [...path, 'url']);
  const sessions = new Links<Session>({
    server: 'MySQL',
    connectMs: connectMsOf(connection.address),
    connect: (onLost) => Session.open(connection, onLost),
    destroy: (session) => session.destroy(),
  });
  const store = columns
    ? mappedMirrorStore(table, { sources: columns, optional })
    : { log: logStore, mirror: mirrorStore }[mode](table);
  const data: [string, ...string[]] = mode === 'log' ? [table] : [table, versionsTable(table)];
  const marks: Target['marks'] = (session, context) =>
    new MarkTable(session, context, columns ? 'columns' : mode, data);
  const foreignKeys = mode === 'mirror' ? new MirrorKeys(table) : undefined;
  const target = { store, marks, foreignKeys };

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

  const describe = (session: Session): Promise<Table | undefined> =>
    unlessMissing(describeTable(session, table, store.mapping));

  const blank: Sink['blank'] = (key, lastVersion, context) =>
    transact(context, (session) => blankLog(session, table, key, lastVersion));

  const joint: OwnJoint = {
    store: `mysql ${loginKey(address)}`,
    table,
    target,
    async write(shares) {
      const batches = shares
        .filter(({ events }) => events.length > 0)
        .map((share) => ({ ...share, ...(share.joint as OwnJoint) }))
        // In one order, so that two relays do not wait for each other.
        .sort((one, other) => one.table.localeCompare(other.table, 'en'));
      if (batches[0]) await use(batches[0].context, (session) => writeTogether(session, batches));
    },
  };

  return {
    batchSize: 1000,
    // Two, so that a row which is locked in the table does not take the only call.
    concurrency: 2,
    timeoutMs: 8000,
    secrets: [...secretsIn(address), ...given.secrets],
    keeps: mode,
    reader: {
      ...(columns && { paths: requiredPaths(columns, optional) }),
      compare: (events, context) =>
        read(context, async (session) =>
          store.compare(session, await describe(session), events, context.outboxId),
        ),
      list: (after, context) =>
        read(context, async (session) => {
          const found = await describe(session);
          return found ? store.list(found, after) : { rows: [], next: null };
        }),
    },
    ...(mode === 'log' ? { blank, removes: true } : { joint }),
    marks: {
      read: (context) => read(context, (session) => marks(session, context).read()),
      madeAt: (context) => transact(context, (session) => marks(session, context).madeAt()),
      claim: (claim, context) =>
        transact(context, (session) => marks(session, context).claim(claim)),
    },
    write: (events, context) =>
      use(context, (session) => writeAlone(session, { target, events, context })),
    close: () => sessions.close(),
  };
}
