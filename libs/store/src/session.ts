import { type CallOptions, Database, only, type QueryOptions } from '#clients/postgres';
import { codeOf, outdatedSchema, isMissingObject } from '#core';
import { type Config, sourceUrl } from '#core/config';
import { type Transaction, execute } from '#core/writer';
import { compile, type Statement } from './builder.js';
import { checkSchema } from './schema/history.js';

type Run = <Row>(text: string, values: unknown[], options?: QueryOptions) => Promise<Row[]>;

/** Where statements on one outbox run: a pool, or a transaction. Only the store builds them. */
export class Session {
  /** The schema as SQL names it. */
  readonly quoted: string;

  constructor(
    readonly schema: string,
    readonly run: Run,
  ) {
    this.quoted = `"${schema}"`;
  }

  rows<Row>(statement: Statement<Row>, options?: CallOptions): Promise<Row[]> {
    return this.run(...compile(statement, this.quoted), options);
  }

  async first<Row>(statement: Statement<Row>, options?: CallOptions): Promise<Row | undefined> {
    return (await this.rows(statement, options))[0];
  }

  async one<Row>(statement: Statement<Row>, options?: CallOptions): Promise<Row> {
    return only(await this.rows(statement, options));
  }

  /** The values of a statement that selects one column. */
  async column<Value = string>(statement: Statement<unknown>): Promise<Value[]> {
    return (await this.rows(statement)).map((row) => Object.values(row as object)[0] as Value);
  }

  async finds(statement: Statement<unknown>): Promise<boolean> {
    return (await this.rows(statement)).length > 0;
  }

  /** The rows of a function of db/functions. Delivery goes this way, and builds no statement. */
  call<Row>(name: string, values: unknown[] = [], options?: QueryOptions): Promise<Row[]> {
    const places = values.map((_, index) => `$${index + 1}`).join(', ');
    return this.run(`select * from ${this.quoted}.${name}(${places}) as result`, values, {
      ...options,
      prepare: true,
    });
  }

  /** The same for one that returns a single row. */
  async row<Row>(name: string, values: unknown[] = [], options?: CallOptions): Promise<Row> {
    return only(await this.call<Row>(name, values, options));
  }

  /** The same for one that returns a single value. */
  async value<Value>(name: string, values: unknown[] = [], options?: CallOptions): Promise<Value> {
    return only(await this.call<{ result: Value }>(name, values, options)).result;
  }
}

/** An outbox, on connections of Ferrybox's own. Outside `transaction`, each statement commits by itself. */
export class OutboxStore extends Session {
  constructor(
    readonly db: Database,
    schema: string,
  ) {
    super(schema, (text, values, options) => db.query(text, values, options));
  }

  transaction<T>(work: (trx: Session) => Promise<T>, options?: CallOptions): Promise<T> {
    return this.db.transaction(
      (query) => work(new Session(this.schema, (text, values) => query(text, values))),
      options,
    );
  }

  /** A transaction that waits no longer than this for a lock. */
  briefly<T>(
    lockTimeoutMs: number,
    work: (trx: Session) => Promise<T>,
    options?: CallOptions,
  ): Promise<T> {
    return this.transaction(async (trx) => {
      await trx.run(`set local lock_timeout = ${lockTimeoutMs}`, []);
      return work(trx);
    }, options);
  }

  /** Throws unless this code can work with the schema. */
  check(): Promise<void> {
    return checkSchema(this.db, this.schema);
  }

  close(): Promise<void> {
    return this.db.close();
  }
}

/** With a pool of its own. It connects when it is first used. */
export function openStore(
  config: Pick<Config, 'database' | 'schema' | 'outbox'>,
  connections = 1,
): OutboxStore {
  return new OutboxStore(new Database(sourceUrl(config), connections), config.schema);
}

/** The same for a part of a relay, on the one pool that those share. `vital` is for delivery's own statements, and `brief` for frequent ones that take little time. */
export function shareStore(
  config: Config,
  connections: number,
  { vital = false, brief = false } = {},
): OutboxStore {
  // The cron needs two connections of its own, and one of them comes out of the pool.
  const scheduled = config.retention ?? config.destinations.some(({ verify }) => verify);
  const shared =
    config.outbox === undefined
      ? { poolSize: Math.max(1, config.poolSize - (scheduled ? 1 : 0)), vital }
      : // Among several outboxes, one whose tables are locked has to give way to the others.
        { poolSize: config.poolSize, schema: config.schema, brief };
  return new OutboxStore(new Database(sourceUrl(config), connections, { shared }), config.schema);
}

/** A boolean that was read through `sessionIn`, whatever the application's parser has made of it. */
export const isTrue = (value: unknown): boolean => /^(t|true|1)$/i.test(String(value));

/** The same for an integer. */
export const integerOf = (value: unknown): number => Number(value);

/**
 * In a transaction of the application's. Its driver may put columns in camel case, so alias them that way.
 * It may also have type parsers of its own, so read booleans with `isTrue` and integers with `integerOf`.
 */
export function sessionIn(trx: Transaction, schema: string): Session {
  return new Session(schema, async <Row>(text: string, values: unknown[]) => {
    try {
      return (await execute(trx, text, values)) as Row[];
    } catch (cause) {
      if (!isMissingObject(codeOf(cause))) throw cause;
      throw outdatedSchema(schema, cause);
    }
  });
}
