import type { ResultSetHeader } from 'mysql2';
import {
  checkEngine,
  createTable,
  isDenied,
  isMissingTable,
  KEY_TYPE,
  quoteTable,
  type Session,
  splitTable,
  unlessMissing,
} from '#clients/mysql';
import { quote } from '#core';
import {
  type MarkClaim,
  type StoreMark,
  type MarkStamp,
  StoreChanged,
  Unmarkable,
  type WriteContext,
} from '#core/sink';
import { mayClaim } from '../marks.js';

const COLUMNS = `outbox_id varbinary(36), destination ${KEY_TYPE}, mode varbinary(16), token text not null,
  batches bigint not null, newest varbinary(255) not null, latest text not null, filled boolean not null,
  primary key (outbox_id, destination, mode)`;

/** In `filled`: the table was empty when another destination that shares it began its refill. */
const EMPTIED = 2;

const IS_OURS = 'outbox_id = ? and destination = ? and mode = ?';
const IS_STAMPED = `${IS_OURS} and token = ? and batches >= ?`;

interface Row {
  readonly token: string;
  readonly batches: string;
  readonly newest: Buffer;
  readonly latest: string;
  readonly filled: number;
}

/**
 * One destination's mark, in a table beside its log or mirror. `filled` says whether the data had rows after
 * the last batch. To the catalog, a table that was restored alone looks like one that was altered: see `madeAt`.
 */
export class MarkTable {
  readonly #name: string;
  readonly #quoted: string;
  readonly #filled: string;
  /** The values for `IS_OURS`. */
  readonly #ours: string[];

  /** The first of `data` is the table that users read. */
  constructor(
    private readonly session: Session,
    { outboxId, firstName }: WriteContext,
    mode: string,
    private readonly data: readonly [string, ...string[]],
  ) {
    this.#name = `${data[0]}_mark`;
    this.#quoted = quoteTable(this.#name);
    this.#filled = data.map((name) => `exists (select 1 from ${quoteTable(name)})`).join(' and ');
    this.#ours = [outboxId, firstName, mode];
  }

  /** Needs a transaction with one snapshot, or else `lock`. */
  async read(lock: '' | 'for update' = ''): Promise<{ mark: StoreMark | null; empty: boolean }> {
    const sql = `select token, batches, newest, latest, filled from ${this.#quoted} where ${IS_OURS} ${lock}`;
    const reading = this.session.run<Row[]>(sql, this.#ours);
    const rows = await unlessMissing(reading).catch(this.#unmarkable);
    const empty = !(await unlessMissing(this.#isFilled()));
    if (!rows?.[0]) return { mark: null, empty };
    const { token, batches, newest, latest, filled } = rows[0];
    const damaged = filled === EMPTIED || (filled !== 0 && empty);
    return {
      mark: { token, batches: Number(batches), newest: newest.toString(), latest, damaged },
      empty,
    };
  }

  async madeAt(): Promise<string | null> {
    const [table] = await this.session.run<{ made: string | null }[]>(
      `select cast(create_time as char) as made from information_schema.tables
       where table_schema = coalesce(?, database()) and table_name = ?`,
      splitTable(this.data[0]),
    );
    return table?.made ?? null;
  }

  async claim(claim: MarkClaim): Promise<void> {
    await createTable(this.session, this.#name, COLUMNS).catch(this.#unmarkable);
    await checkEngine(this.session, this.#name);
    const { mark, empty } = await this.read('for update');
    if (!mayClaim(mark, claim)) return;
    if (empty) {
      await this.session
        .run(`update ${this.#quoted} set filled = ${EMPTIED} where filled`)
        .catch(this.#unmarkable);
    }
    const batches = Math.max(claim.batches, mark?.batches ?? 0);
    const fields = `token = ?, batches = ?, newest = '', latest = '', filled = ${!empty}`;
    const write = mark
      ? `update ${this.#quoted} set ${fields} where ${IS_OURS}`
      : `insert into ${this.#quoted} set ${fields}, outbox_id = ?, destination = ?, mode = ?
         on duplicate key update token = token`;
    const values = [claim.token, String(batches), ...this.#ours];
    await this.session.run(write, values).catch(this.#unmarkable);
  }

  /**
   * Runs `work`, in a transaction that is open, if the mark lets it. Returns the number of the batch.
   * `work` says whether it has put a row in the table.
   */
  async around(stamp: MarkStamp, work: () => Promise<boolean>): Promise<number> {
    const stamped = [...this.#ours, stamp.token, String(stamp.batches)];
    const allowed = await this.session
      .run<unknown[]>(
        `select 1 from ${this.#quoted} where ${IS_STAMPED} and (not filled or filled <> ${EMPTIED} and ${this.#filled})`,
        stamped,
      )
      .catch((error: unknown) => {
        const isMarks = isMissingTable(error) && this.#isAbout(error as Error);
        throw isMarks ? new StoreChanged() : error;
      });
    if (allowed.length === 0) throw new StoreChanged();

    const hasPut = await work();
    // last_insert_id() brings the new count back without another round trip.
    const { affectedRows, insertId } = await this.session.run<ResultSetHeader>(
      `update ${this.#quoted} set batches = last_insert_id(batches + 1), filled = true,
         newest = greatest(newest, cast(? as binary)), latest = coalesce(?, latest) where ${IS_STAMPED}`,
      [stamp.newest, stamp.latest, ...stamped],
    );
    if (affectedRows === 0) throw new StoreChanged();
    // With the lock in hand, so that it sees the rows that another batch has just removed.
    if (hasPut || (await this.#isFilled())) return insertId;
    const emptied = `update ${this.#quoted} set filled = false where ${IS_OURS}`;
    await this.session.run(emptied, this.#ours);
    return insertId;
  }

  /** Runs a removal that is no batch, as of an erasure. If it takes the last row, that is no damage. */
  async aroundRemoval(work: () => Promise<boolean>): Promise<boolean> {
    const ifMarked = <T>(sql: string): Promise<T | undefined> =>
      this.session.run<T>(sql, this.#ours).catch((error: unknown) => {
        if (isMissingTable(error) || isDenied(error)) return undefined;
        throw error;
      });
    const isWatched = `${IS_OURS} and filled = true`;
    const intact = await ifMarked<unknown[]>(
      `select 1 from ${this.#quoted} where ${isWatched} and ${this.#filled}`,
    );
    const hasPut = await work();
    if (intact?.length)
      await ifMarked(
        `update ${this.#quoted} set filled = false where ${isWatched} and not (${this.#filled})`,
      );
    return hasPut;
  }

  async #isFilled(): Promise<boolean> {
    const found = await this.session.run<unknown[]>(`select 1 from dual where ${this.#filled}`);
    return found.length > 0;
  }

  /** The server may have put the name in lower case. */
  #isAbout({ message }: Error): boolean {
    return message.toLowerCase().includes(`${this.#name.toLowerCase()}'`);
  }

  readonly #unmarkable = (error: unknown): never => {
    if (!isDenied(error)) throw error;
    throw new Unmarkable(
      `The sink lacks rights on its table ${quote(this.#name)} (${(error as Error).message}). Grant its user SELECT, INSERT and UPDATE on that table. Also grant CREATE, or run: create table ${this.#quoted} (${COLUMNS.replaceAll(/\s+/g, ' ')}) engine = InnoDB`,
    );
  };
}
