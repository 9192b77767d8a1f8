import { hasMethod } from '../../is-a.js';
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
  raw(sql: string): { options(config: object): PromiseLike<{ rows?: unknown[] }> };
  transaction<T>(work: (trx: Instance) => Promise<T>, config: object): Promise<T>;
}

export const knex: Layer<Instance, Instance> = {
  owns: (given) => hasMethod(given, 'transactionProvider'),
  opens: (db) => !db.isTransaction,
  open: (db, work, { level }) => db.transaction(work, { isolationLevel: level }),

  join(trx) {
    if (!trx.isTransaction) {
      throw notInTransaction(
        'the root Knex instance',
        'Pass the trx of knex.transaction(async (trx) => ...)',
      );
    }
    return async (text, values) => {
      if (trx.isCompleted()) throw hasEnded();
      try {
        // The options go to pg as they are, where Knex would take each "?" for a placeholder.
        const result = await trx.raw(text.replaceAll('?', '\\?')).options({ text, values });
        return result.rows ?? [];
      } catch (error) {
        // Knex puts the statement before the server's message.
        const failure = error as Error;
        if (failure.message.startsWith(`${text} - `))
          failure.message = failure.message.slice(`${text} - `.length);
        throw failure;
      }
    };
  },
};
