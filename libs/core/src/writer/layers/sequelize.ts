import { hasMethod } from '../../is-a.js';
import { type Connection, watchCommit } from './commit.js';
import { hasEnded, type Layer, type Life, notInTransaction } from './layer.js';

/** The `transaction` of `sequelize.transaction()`. */
export interface SequelizeTransaction {
  afterCommit(hook: never): unknown;
}

export interface SequelizeDatabase {
  getQueryInterface(): unknown;
  transaction(): Promise<unknown>;
}

interface Namespace {
  run(work: () => void): unknown;
  set(key: string, value: unknown): unknown;
}

interface Root {
  /** `_cls` is what was given to `Sequelize.useCLS()`. */
  readonly Sequelize: { readonly _cls?: Namespace };
  transaction<T>(options: object, work: (trx: Trx) => Promise<T>): Promise<T>;
}

interface Trx {
  /** Set before its COMMIT or ROLLBACK is sent. */
  readonly finished?: string;
  /** The transaction that a savepoint is in. */
  readonly parent?: Trx;
  readonly connection: Connection;
  afterCommit: (hook: (trx: Trx) => unknown) => unknown;
}

const isRoot = (given: unknown): boolean => hasMethod(given, 'getQueryInterface');
const isOver = ({ finished, parent }: Trx): boolean => !!finished || (!!parent && isOver(parent));

export const sequelize: Layer<Root, Trx> = {
  owns: (given) => isRoot(given) || hasMethod(given, 'afterCommit'),
  opens: isRoot,

  open: (db, work, { level, life }) =>
    db.transaction(level ? { isolationLevel: level.toUpperCase() } : {}, (trx) => {
      watchCommit(trx.connection, life);
      hookOnlyIfCommitted(trx, life);
      return inOwnContext(db.Sequelize._cls, trx, work);
    }),

  join(trx) {
    if (isRoot(trx)) {
      throw notInTransaction(
        'the Sequelize instance',
        'Pass the transaction of sequelize.transaction(async (transaction) => ...)',
      );
    }
    // On its pg client, as sequelize.query() rewrites "$" in the text and NUL in the values, and
    // applies the application's defaults for retries and for the shape of rows.
    return async (sql, values) => {
      if (isOver(trx)) throw hasEnded();
      return (await trx.connection.query(sql, values)).rows ?? [];
    };
  },
};

/** Sequelize runs these hooks after a COMMIT that failed too, and so once for each try. */
function hookOnlyIfCommitted(trx: Trx, life: Life): void {
  const { afterCommit } = trx;
  trx.afterCommit = (hook): unknown =>
    afterCommit.call(trx, () => life.committed !== false && hook.call(trx, trx));
}

/** Sequelize takes an ended transaction out of its CLS context, where a late query would then commit on its own. */
function inOwnContext<T>(
  cls: Namespace | undefined,
  trx: Trx,
  work: (trx: Trx) => Promise<T>,
): Promise<T> {
  if (!cls) return work(trx);
  return new Promise((resolve) => {
    cls.run(() => {
      cls.set('transaction', trx);
      resolve(work(trx));
    });
  });
}
