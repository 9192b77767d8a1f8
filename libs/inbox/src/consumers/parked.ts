import { randomUUID } from 'node:crypto';
import { printable } from '#core';
import { execute, type Transaction } from '#core/writer';
import { parkedDefinition } from '../definitions.js';
import { DURABLY, type InboxHome, Table } from '../table.js';
import { type Label, type Letter, pack, type Packed } from './letter.js';

export interface Failure {
  readonly error: string;
  /** Null if the message waits for an operator. */
  readonly retryMs: number | null;
}

export interface Claimed extends Packed, Label {
  readonly line: string;
  readonly position: string;
  /** With this one. */
  readonly attempts: number;
}

// A process without the handler, such as the previous release, might ignore what another one parked.
const DUE_HERE = 'retry_at <= now() and (not had_handler or type = any ($2::text[]))';

/** The messages that a consumer has taken from its broker and has yet to handle. */
export class Parked extends Table {
  readonly #types: readonly string[];

  /** `types` are those that this process has handlers for. */
  constructor(home: InboxHome, types: readonly string[]) {
    super(home, parkedDefinition(home.table));
    this.#types = types.map(printable);
  }

  async blocks(trx: Transaction, line: string): Promise<boolean> {
    const sql = `select 1 from ${this.quoted} where consumer = $1 and line = $2 limit 1`;
    return (await execute(trx, sql, [this.consumer, line])).length > 0;
  }

  /** Puts a message at the end of its line. A repeat keeps its place, and brings its content. */
  async add({ message, line, fingerprint, label }: Letter, failure?: Failure): Promise<void> {
    const { body, parsed, headers } = pack(message);
    await this.#rows(
      `insert into ${this.quoted} as p
         (consumer, line, fingerprint, id, type, key, body, parsed, headers, had_handler, error, attempts, retry_at)
       values ($1, $2, $3, $4, $5, $6, decode($7, 'hex'), $8, $9, $10, $11, $12, now() + $13 * interval '1 millisecond')
       on conflict (consumer, fingerprint) do update
       set body = excluded.body, parsed = excluded.parsed, headers = excluded.headers,
         error = coalesce(excluded.error, p.error), attempts = p.attempts + excluded.attempts,
         had_handler = p.had_handler or excluded.had_handler, retry_at = excluded.retry_at
       returning ${DURABLY}`,
      [line, fingerprint, label.id, label.type, label.key, body, parsed, headers],
      [label.type !== null && this.#types.includes(label.type)],
      failure ? [failure.error, 1, failure.retryMs] : [null, 0, 0],
    );
  }

  /** Lines whose first message is due. */
  async due(limit: number): Promise<string[]> {
    const rows = await this.#rows<{ line: string }>(
      `select line
       from (select distinct on (line) line, retry_at, type, had_handler from ${this.quoted}
             where consumer = $1 order by line, position) firsts
       where ${DUE_HERE} order by retry_at limit $3`,
      [this.#types, limit],
    );
    return rows.map(({ line }) => line);
  }

  /**
   * Takes the first message of a line, if it is due. The attempt counts, and the next is put off,
   * before the handler runs. So other replicas leave it alone, and one that kills its process backs off.
   */
  async claim(line: string): Promise<Claimed | undefined> {
    const [row] = await this.#rows<Claimed>(
      `update ${this.quoted}
       set attempts = attempts + 1, retry_at = now() + least(attempts + 1, 20) * interval '30 seconds'
       where consumer = $1 and line = $3 and ${DUE_HERE}
         and position = (select min(position) from ${this.quoted} where consumer = $1 and line = $3)
       returning line, position::text, attempts, id, type, key, encode(body, 'hex') as body, parsed, headers`,
      [this.#types, line],
    );
    return row;
  }

  async putOff({ line, position }: Claimed, { error, retryMs }: Failure): Promise<void> {
    await this.#rows(
      `update ${this.quoted} set error = $4, retry_at = now() + $5 * interval '1 millisecond'
       where consumer = $1 and line = $2 and position = $3`,
      [line, position, error, retryMs],
    );
  }

  async remove({ line, position }: Claimed): Promise<void> {
    await this.#rows(
      `delete from ${this.quoted} where consumer = $1 and line = $2 and position = $3`,
      [line, position],
    );
  }

  async count(): Promise<{ parked: number; refused: number }> {
    const [row = { parked: 0, refused: 0 }] = await this.#rows<{ parked: number; refused: number }>(
      `select count(*)::int as parked, (count(*) filter (where retry_at is null))::int as refused
       from ${this.quoted} where consumer = $1`,
    );
    return row;
  }

  /** Rejects unless a message could be parked now. A database that is full or read-only still answers. */
  async probe(): Promise<void> {
    const values = [this.consumer, randomUUID()];
    await this.transaction(async (trx) => {
      await execute(
        trx,
        `insert into ${this.quoted} (consumer, line, fingerprint) values ($1, $2, $2)
         on conflict (consumer, fingerprint) do update set error = null`,
        values,
      );
      await execute(trx, `delete from ${this.quoted} where consumer = $1 and line = $2`, values);
    }, 'read committed');
  }

  /** Runs `work` while no other replica of this consumer does. */
  inTurn<T>(work: () => Promise<T>): Promise<T> {
    return this.transaction(async (trx) => {
      // A replica that vanishes in its turn must not keep the lock.
      await execute(trx, `set local idle_in_transaction_session_timeout = '30s'`);
      await execute(trx, 'select pg_advisory_xact_lock(hashtextextended($1, 0))::text', [
        `ferrybox consumer ${this.consumer}`,
      ]);
      return work();
    }, 'read committed');
  }

  #rows<Row>(sql: string, ...values: unknown[][]): Promise<Row[]> {
    return this.transaction(
      (trx) => execute(trx, sql, [this.consumer, ...values.flat()]) as Promise<Row[]>,
      'read committed',
    );
  }
}
