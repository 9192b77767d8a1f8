import { hasMethod } from '../../is-a.js';
import { type Connection, watchCommit } from './commit.js';
import { hasEnded, type Layer, notInTransaction } from './layer.js';

/** The `trx` of `knex.transaction()`. */
export interface KnexTransaction {
  isCompleted(): boolean;
  raw(sql: string): unknown;
}

export interface KnexDatabase {
  transactionProvider(): unknown;
  transaction(work: never): unknown;
}

interface Instance {
  readonly isTransaction?: boolean;
  isCompleted(): boolean;
  /** That of a transaction always gives the same connection. */
  readonly client: { acquireConnection(): Promise<Connection> };
  transaction<T>(work: (trx: Instance) => Promise<T>, config: object): Promise<T>;
}

export const knex: Layer<Instance, Instance> = {
  owns: (given) => hasMethod(given, 'transactionProvider'),
  opens: (db) => !db.isTransaction,

  open: (db, work, { level, life }) =>
    db.transaction(
      async (trx) => {
        watchCommit(await trx.client.acquireConnection(), life);
        return work(trx);
      },
      { isolationLevel: level },
    ),

  join(trx) {
    if (!trx.isTransaction) {
      throw notInTransaction(
        'the root Knex instance',
        'Pass the trx of knex.transaction(async (trx) => ...)',
      );
    }
    // On its pg client, as raw() takes each "?" for a placeholder, and passes the result through the
    // application's postProcessResponse.
    return async (sql, values) => {
      const connection = await trx.client.acquireConnection();
      if (trx.isCompleted()) throw hasEnded();
      return (await connection.query(sql, values)).rows ?? [];
    };
  },
};
