import { hasMethod } from '../../is-a.js';
import { watchCommit } from './commit.js';
import { knex } from './knex.js';
import { type Layer, notInTransaction } from './layer.js';
import { type Context, watchEntities } from './mikro-orm-entities.js';

/** A MikroORM `EntityManager`. It is a transaction inside `em.transactional()`, or after `em.begin()`. */
export interface MikroOrmManager {
  isInTransaction(): boolean;
  flush(): Promise<void>;
}

type KnexTrx = Parameters<typeof knex.join>[0];

interface Manager extends MikroOrmManager {
  /** `orm.em`, which stands for the manager of the current request or transaction. */
  readonly global: boolean;
  getTransactionContext?(): KnexTrx | undefined;
  getContext(validate: false): Context;
  fork(options: object): Manager;
  transactional<T>(work: (em: Manager) => Promise<T>, options: object): Promise<T>;
  clear(): void;
}

export const mikroOrm: Layer<Manager, Manager> = {
  // The second is a repository.
  owns: (given) => hasMethod(given, 'transactional') || hasMethod(given, 'getEntityManager'),
  opens: (em) => hasMethod(em, 'transactional') && (em.global || !em.isInTransaction()),

  // Each try has an empty unit of work, so the entities of one that failed are never flushed.
  open: (em, work, { level, life }) =>
    em.fork({ clear: true, disableTransactions: false }).transactional(
      async (fork) => {
        watchCommit(await knexOf(fork).client.acquireConnection(), life);
        return work(fork);
      },
      { isolationLevel: level },
    ),

  watchOutside: (em) => watchEntities(em.getContext(false)),

  // Through Knex, as `em.execute()` writes the values into the text.
  join: (em) => knex.join(knexOf(em)),

  async flush(em, forget) {
    // If it has left its transaction, a flush would commit on its own.
    knexOf(em);
    await em.flush();
    if (forget) em.clear();
  },
};

function knexOf(em: Manager): KnexTrx {
  const trx = em.getTransactionContext?.();
  if (trx) return trx;
  throw notInTransaction(
    'something of MikroORM that has no open transaction',
    'Pass the em of em.transactional(async (em) => ...), and change your entities in that callback',
  );
}
