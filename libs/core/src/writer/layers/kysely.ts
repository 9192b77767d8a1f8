import { randomUUID } from 'node:crypto';
import { hasMethod } from '../../is-a.js';
import {
  hasEnded,
  type IsolationLevel,
  type Layer,
  type Life,
  notInTransaction,
  portable,
} from './layer.js';

/** The `trx` of Kysely's `db.transaction()` or `db.startTransaction()`. */
export interface KyselyTransaction {
  readonly isTransaction: true;
  executeQuery(query: never): Promise<{ rows: unknown[] }>;
}

interface KyselyBuilder<Trx> {
  setIsolationLevel(level: IsolationLevel): KyselyBuilder<Trx>;
  execute<T>(work: (trx: Trx) => Promise<T>): Promise<T>;
}

export interface KyselyDatabase<Trx = unknown> {
  transaction(): KyselyBuilder<Trx>;
}

interface ConnectionProvider {
  provideConnection(consumer: (connection: unknown) => unknown): unknown;
}

interface Instance extends KyselyDatabase<Instance> {
  readonly isTransaction?: boolean;
  executeQuery(query: object): Promise<{ rows: unknown[] }>;
  withPlugin(plugin: typeof NO_CHANGE): Instance;
  withoutPlugins?(): Instance;
  getExecutor(): { withConnectionProvider(provider: ConnectionProvider): unknown };
}

const NO_CHANGE = {
  transformQuery: ({ node }: { node: unknown }): unknown => node,
  transformResult: ({ result }: { result: unknown }): Promise<unknown> => Promise.resolve(result),
};

export const kysely: Layer<Instance, Instance> = {
  owns: (given) => hasMethod(given, 'executeQuery'),
  opens: (db) => db.isTransaction === false,

  open(db, work, { level, life }) {
    const builder = copyFor(db, life).transaction();
    return (level ? builder.setIsolationLevel(level) : builder).execute(work);
  },

  join(trx) {
    if (!trx.isTransaction) throw notInTransaction('the root Kysely instance');
    // The application's plugins would rename the columns, or parse text that looks like JSON.
    const plain = trx.withoutPlugins?.() ?? trx;
    return async (sql, values) => {
      const { rows } = await plain.executeQuery({
        sql,
        parameters: portable(values),
        query: { kind: 'RawNode', sqlFragments: [sql], parameters: [] },
        queryId: { queryId: randomUUID() },
      });
      return rows;
    };
  },
};

/** A copy of the instance, for one transaction. Early releases of Kysely 0.28 refuse nothing themselves. */
function copyFor(db: Instance, life: Life): Instance {
  // With a plugin, the copy has an executor of its own.
  const copy = db.withPlugin(NO_CHANGE);
  const executor = copy.getExecutor();
  const onConnection = executor.withConnectionProvider.bind(executor);
  executor.withConnectionProvider = (provider): unknown =>
    onConnection({
      provideConnection: (consumer) =>
        life.sealed
          ? Promise.reject(hasEnded())
          : provider.provideConnection((connection) =>
              life.ended ? Promise.reject(hasEnded()) : consumer(connection),
            ),
    });
  return copy;
}
