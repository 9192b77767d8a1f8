import { hasMethod } from '../../is-a.js';
import { type Connection, watchCommit } from './commit.js';
import { hasEnded, type Layer, type Life, notInTransaction, overlay } from './layer.js';

/** A TypeORM `QueryRunner` after `startTransaction()`. */
export interface TypeOrmRunner {
  readonly isTransactionActive: boolean;
  query(sql: string, values?: unknown[]): Promise<unknown>;
}

/** The `manager` of TypeORM's `dataSource.transaction()`. */
export interface TypeOrmManager {
  readonly queryRunner?: TypeOrmRunner;
  getRepository(target: never): unknown;
}

/** A `DataSource`, or its `manager`. */
export interface TypeOrmDatabase {
  getRepository(target: never): unknown;
  transaction(work: never): unknown;
}

interface Runner {
  connect(): Promise<Connection>;
  readonly isTransactionActive: boolean;
  query(sql: string, values?: unknown[], structured?: boolean): Promise<{ records?: unknown[] }>;
}

interface Source {
  createEntityManager(runner: Runner): Manager;
}

interface Manager {
  readonly queryRunner?: Runner;
  readonly dataSource?: Source;
  /** Its name in 0.3. */
  readonly connection: Source;
  transaction<T>(work: (manager: Manager) => Promise<T>): Promise<T>;
  transaction<T>(level: string, work: (manager: Manager) => Promise<T>): Promise<T>;
}

const isRunner = (given: unknown): given is Runner =>
  hasMethod(given, 'startTransaction') && hasMethod(given, 'query');

export const typeOrm: Layer<Manager, Manager> = {
  // A repository has query() too, but is no pg client.
  owns: (given) => hasMethod(given, 'createQueryBuilder') || isRunner(given),
  opens: (db) => hasMethod(db, 'transaction') && !db.queryRunner,

  open(db, work, { level, life }) {
    const guarded = async (manager: Manager): ReturnType<typeof work> => {
      watchCommit(await (manager.queryRunner as Runner).connect(), life);
      return work(managerFor(manager, life));
    };
    return level ? db.transaction(level.toUpperCase(), guarded) : db.transaction(guarded);
  },

  join(given) {
    const manager = hasMethod(given, 'getRepository') ? given : undefined;
    const runner = isRunner(given) ? given : manager?.queryRunner;
    if (!runner?.isTransactionActive) {
      throw notInTransaction(
        'something of TypeORM that has no open transaction',
        'Pass the manager of dataSource.transaction(), or a QueryRunner after startTransaction()',
      );
    }
    // Otherwise an UPDATE or a DELETE gives its rows and their count as a pair.
    return async (sql, values) => (await runner.query(sql, values, true)).records ?? [];
  },
};

/** TypeORM takes statements while its ROLLBACK is under way, and each of those would commit on its own. */
function managerFor({ queryRunner, ...manager }: Manager, life: Life): Manager {
  const runner = queryRunner as Runner;
  const query: Runner['query'] = (...args) =>
    life.ended ? Promise.reject(hasEnded()) : runner.query(...args);
  // The runner keeps its own manager, for the subscribers that run at the commit.
  const guarded = overlay(runner, { query, manager: undefined });
  return (manager.dataSource ?? manager.connection).createEntityManager(guarded);
}
