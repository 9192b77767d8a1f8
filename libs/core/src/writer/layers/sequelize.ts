import { hasMethod } from '../../is-a.js';
import { hasEnded, type Layer, notInTransaction } from './layer.js';

/** The `transaction` of `sequelize.transaction()`. */
export interface SequelizeTransaction {
  afterCommit(hook: never): unknown;
}

export interface SequelizeDatabase {
  getQueryInterface(): unknown;
  transaction(): Promise<unknown>;
}

interface Root {
  transaction<T>(options: object, work: (trx: Trx) => Promise<T>): Promise<T>;
}

interface Trx {
  /** Set before its COMMIT or ROLLBACK is sent. */
  readonly finished?: string;
  /** The transaction that a savepoint is in. */
  readonly parent?: Trx;
  readonly connection: { query(sql: string, values: unknown[]): Promise<{ rows?: unknown[] }> };
}

const isRoot = (given: unknown): boolean => hasMethod(given, 'getQueryInterface');
const isOver = ({ finished, parent }: Trx): boolean => !!finished || (!!parent && isOver(parent));

export const sequelize: Layer<Root, Trx> = {
  owns: (given) => isRoot(given) || hasMethod(given, 'afterCommit'),
  opens: isRoot,

  open: (db, work, { level }) =>
    db.transaction(level ? { isolationLevel: level.toUpperCase() } : {}, work),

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
