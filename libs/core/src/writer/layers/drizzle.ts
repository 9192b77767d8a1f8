import { hasMethod } from '../../is-a.js';
import { drizzleSender, type Session, watch } from './drizzle-life.js';
import { hasEnded, type Layer, type Life, notInTransaction, portable } from './layer.js';

/** The `tx` of Drizzle's `db.transaction()`, on node-postgres or postgres.js. */
export interface DrizzleTransaction {
  rollback(): never;
  execute(query: never): unknown;
}

export interface DrizzleDatabase {
  selectDistinctOn(columns: never): unknown;
  transaction(work: never): unknown;
}

interface Instance {
  readonly session: Session;
  transaction: <T>(work: (tx: Instance) => Promise<T>, config?: object) => Promise<T>;
}

const isTransaction = (given: Instance): boolean => hasMethod(given, 'rollback');
const isOver = ({ ended, sealed }: Life): boolean => ended || !!sealed;
const ignore = (): void => undefined;

export const drizzle: Layer<Instance, Instance> = {
  owns: (given) => hasMethod(given, 'selectDistinctOn'),
  // On a single pg client, transactions that overlap would be one.
  opens: (db) => !isTransaction(db) && !('connectionParameters' in db.session.client),

  async open(db, work, { level, life }) {
    watch(db.session);
    let client: Partial<NodeJS.EventEmitter> | undefined;
    try {
      return await db.transaction(
        (tx) => {
          client = tx.session.client as Partial<NodeJS.EventEmitter>;
          // Drizzle adds no listener, so a connection that is lost between two queries would end the process.
          client.on?.('error', ignore);
          return work(guard(tx, life));
        },
        level && { isolationLevel: level },
      );
    } finally {
      client?.off?.('error', ignore);
    }
  },

  join(tx) {
    if (!isTransaction(tx)) {
      throw notInTransaction(
        'the root Drizzle instance',
        'Pass the tx of db.transaction(async (tx) => ...)',
      );
    }
    const send = drizzleSender(tx);
    return (sql, values) => send(sql, portable(values));
  },

  // postgres.js fails a transaction for any error that was not in a savepoint of its own making.
  savepoint: (tx, work) => tx.transaction(work),
};

/** Makes a `tx` refuse late statements, but for Drizzle's own last one. Its session serves no other transaction. */
function guard(tx: Instance, life: Life, outer?: Instance): Instance {
  const { session, transaction } = tx;
  tx.transaction = <T>(work: (inner: Instance) => Promise<T>): Promise<T> =>
    isOver(life)
      ? Promise.reject(hasEnded())
      : (transaction.call(tx, (inner) => work(guard(inner, life, tx))) as Promise<T>);
  if (session === outer?.session) return tx;

  const { prepareQuery } = session;
  session.prepareQuery = (query, ...rest): ReturnType<Session['prepareQuery']> => {
    const prepared = prepareQuery.call(session, query, ...rest);
    if (query.sql === 'commit' || query.sql === 'rollback') return prepared;
    const { execute } = prepared;
    prepared.execute = (...args): ReturnType<typeof execute> =>
      isOver(life) ? Promise.reject(hasEnded()) : execute.apply(prepared, args);
    return prepared;
  };
  return tx;
}
