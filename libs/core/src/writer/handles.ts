import type { PoolClient } from 'pg';
import { FerryboxError, invalidRequest } from '../errors.js';

// What transaction() hands out. The connection goes on to serve other transactions, and a statement
// that comes late must not join one of those.

export interface Life {
  ended: boolean;
}

export function hasEnded(): FerryboxError {
  return new FerryboxError(
    'not_in_transaction',
    'The transaction has ended, so the statement was refused. Await each query and each append() before its callback returns or throws.',
  );
}

/** The client, for as long as one transaction lasts. */
export function pgHandle(client: PoolClient, life: Life): PoolClient {
  const send = client.query.bind(client) as (...args: unknown[]) => unknown;
  const own = {
    query: (...args: unknown[]): unknown => (life.ended ? refuse(args) : send(...args)),
    release: (): never => {
      throw invalidRequest(
        'transaction() releases its client itself. Remove the call to release().',
      );
    },
  };
  const holderOf = (name: PropertyKey): object => (Object.hasOwn(own, name) ? own : client);
  return new Proxy(client, {
    get: (_, name): unknown => Reflect.get(holderOf(name), name),
    set: (_, name, value) => Reflect.set(holderOf(name), name, value),
  });
}

/** In the way that the caller listens: with a callback, a cursor or a promise. */
function refuse(args: unknown[]): Promise<never> | undefined {
  if ('submit' in Object(args[0])) throw hasEnded();
  const callback = args.find((arg) => typeof arg === 'function');
  if (!callback) return Promise.reject(hasEnded());
  process.nextTick(callback, hasEnded());
  return undefined;
}

interface ConnectionProvider {
  provideConnection(consumer: (connection: unknown) => unknown): unknown;
}

interface KyselyInternals {
  withPlugin(plugin: typeof NO_CHANGE): KyselyInternals;
  getExecutor(): { withConnectionProvider(provider: ConnectionProvider): unknown };
}

const NO_CHANGE = {
  transformQuery: ({ node }: { node: unknown }): unknown => node,
  transformResult: ({ result }: { result: unknown }): Promise<unknown> => Promise.resolve(result),
};

/** A copy of the instance, for one transaction. Early releases of Kysely 0.28 refuse nothing themselves. */
export function kyselyFor<Db extends object>(db: Db, life: Life): Db {
  // With a plugin, the copy has an executor of its own.
  const copy = (db as KyselyInternals).withPlugin(NO_CHANGE);
  const executor = copy.getExecutor();
  const onConnection = executor.withConnectionProvider.bind(executor);
  executor.withConnectionProvider = (provider): unknown =>
    onConnection({
      provideConnection: (consumer) =>
        provider.provideConnection((connection) =>
          life.ended ? Promise.reject(hasEnded()) : consumer(connection),
        ),
    });
  return copy as Db;
}
