import { codeOf, FerryboxError } from '#core';
import {
  type DataLayer,
  execute,
  type Transaction,
  transaction,
  type TransactionOptions,
} from '#core/writer';
import { createSchema, type Definition } from './definitions.js';

const INSUFFICIENT_PRIVILEGE = '42501';
const UNDEFINED_TABLE = '42P01';

/** For a RETURNING clause. The sender forgets a message once it is confirmed, so the commit must last. */
export const DURABLY = `case current_setting('synchronous_commit')
  when 'off' then set_config('synchronous_commit', 'on', true) end`;

export interface InboxHome {
  readonly db: DataLayer;
  readonly consumer: string;
  readonly table: string;
  readonly signed: boolean;
}

/** One of the inbox's tables, which is created when it is first needed. */
export class Table {
  protected readonly quoted: string;
  protected readonly consumer: string;
  #found = false;

  constructor(
    private readonly home: InboxHome,
    private readonly definition: Definition,
  ) {
    this.quoted = definition.quoted;
    this.consumer = home.consumer;
  }

  async transaction<T>(
    work: (trx: Transaction) => Promise<T>,
    isolationLevel?: TransactionOptions['isolationLevel'],
  ): Promise<T> {
    await this.ensure();
    try {
      return await transaction(this.home.db, (trx) => work(trx as Transaction), { isolationLevel });
    } catch (error) {
      if (codeOf(error) === UNDEFINED_TABLE) this.#found = false;
      throw error;
    }
  }

  async ensure(): Promise<void> {
    if (this.#found) return;
    await transaction(this.home.db, (trx) => this.#createIfMissing(trx as Transaction), {
      isolationLevel: 'read committed',
    });
    this.#found = true;
  }

  async #refuseUnlogged(trx: Transaction): Promise<void> {
    const sql = `select 1 from pg_class where oid = to_regclass($1::text) and relpersistence = 'u'`;
    if ((await execute(trx, sql, [this.quoted])).length === 0) return;
    throw new FerryboxError(
      'schema_mismatch',
      `The inbox's table ${this.quoted} is unlogged, so a crash would empty it. Run: alter table ${this.quoted} set logged`,
    );
  }

  /** "if not exists" alone would race, and needs the right to create even what is there. */
  async #createIfMissing(trx: Transaction): Promise<void> {
    const { schema = null, name, statements, rights } = this.definition;
    await execute(
      trx,
      `select pg_advisory_xact_lock(hashtextextended('ferrybox inbox tables', 0))::text`,
    );
    const tables = await execute(
      trx,
      `select 1 from pg_tables
       where tablename = $2 and (schemaname = $1 or $1 is null and schemaname = any (current_schemas(false)))`,
      [schema, name],
    );
    if (tables.length > 0) return this.#refuseUnlogged(trx);
    const schemas = await execute(trx, 'select 1 from pg_namespace where nspname = $1', [schema]);
    try {
      if (schema && schemas.length === 0) await execute(trx, createSchema(schema));
      for (const statement of statements) await execute(trx, statement);
    } catch (cause) {
      if (codeOf(cause) !== INSUFFICIENT_PRIVILEGE) throw cause;
      throw new FerryboxError(
        'schema_mismatch',
        `The inbox's table ${this.quoted} is missing, and this role may not create it. Run the SQL of inboxSql() as one that may, and grant this one ${rights} on the table.`,
        { cause },
      );
    }
  }
}
