import { hasMethod } from '../../is-a.js';
import { knex } from './knex.js';
import { type Layer, notInTransaction, type Run } from './layer.js';

/** A MikroORM `EntityManager`. It is a transaction inside `em.transactional()`, or after `em.begin()`. */
export interface MikroOrmManager {
  isInTransaction(): boolean;
  flush(): Promise<void>;
}

interface Manager extends MikroOrmManager {
  /** `orm.em`, which stands for the manager of the current request or transaction. */
  readonly global: boolean;
  getTransactionContext?(): Parameters<typeof knex.join>[0] | undefined;
  fork(options: object): Manager;
  transactional<T>(work: (em: Manager) => Promise<T>, options: object): Promise<T>;
  clear(): void;
}

export const mikroOrm: Layer<Manager, Manager> = {
  // The second is a repository.
  owns: (given) => hasMethod(given, 'transactional') || hasMethod(given, 'getEntityManager'),
  opens: (em) => hasMethod(em, 'transactional') && (em.global || !em.isInTransaction()),

  // Each try has an empty unit of work, so the entities of one that failed are never flushed.
  open: (em, work, { level }) =>
    em
      .fork({ clear: true, disableTransactions: false })
      .transactional(work, { isolationLevel: level }),

  join,

  async flush(em, forget) {
    // If it has left its transaction, a flush would commit on its own.
    join(em);
    await em.flush();
    if (forget) em.clear();
  },
};

/** Through the Knex transaction beneath it, as `em.execute()` writes the values into the text. */
function join(em: Manager): Run {
  const trx = em.getTransactionContext?.();
  if (trx) return knex.join(trx);
  throw notInTransaction(
    'something of MikroORM that has no open transaction',
    'Pass the em of em.transactional(async (em) => ...), and change your entities in that callback',
  );
}
