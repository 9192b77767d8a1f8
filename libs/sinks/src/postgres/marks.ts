import pg from 'pg';
import {
  createTable,
  type Database,
  isMissingTable,
  only,
  type Query,
  quoteTable,
} from '#clients/postgres';
import { codeOf, quote } from '#core';
import {
  type MarkClaim,
  type StoreMarks,
  Outage,
  type MarkStamp,
  StoreChanged,
  Unmarkable,
  type WriteContext,
} from '#core/sink';
import { typesOf } from './reading.js';

const COLUMNS = `outbox_id uuid, destination text, token text not null, batches bigint not null,
  newest text collate "C" not null, latest text not null, filled boolean not null, relations oid[] not null,
  primary key (outbox_id, destination)`;

const NOT_PERMITTED = '42501';

type Found = Awaited<ReturnType<StoreMarks['read']>>;

/** A table that holds a store's data, and an order in which its index finds a live row soon. */
export interface DataTable {
  readonly name: string;
  readonly orderBy?: string;
}

/**
 * The marks of one log or mirror, in a table beside it. `filled` says whether the data had rows after the
 * last batch. `relations` has the oids of the marks' own table and of the data's, to tell a table that
 * was dropped or restored alone from a dump that brought all of them back together.
 */
export class MarkTable {
  readonly #name: string;
  readonly #quoted: string;
  readonly #relations: string;
  readonly #filled: string;
  /** The last read found all of the data's tables. They are made only for the first event. */
  #whole = true;

  /** The first of `data` is the table that users read. */
  constructor(private readonly data: readonly [DataTable, ...DataTable[]]) {
    this.#name = `${data[0].name}_mark`;
    this.#quoted = quoteTable(this.#name);
    const oids = [this.#name, ...data.map(({ name }) => name)].map(
      (name) => `to_regclass(${pg.escapeLiteral(quoteTable(name))})::oid`,
    );
    this.#relations = `array[${oids.join(', ')}]`;
    this.#filled = data.map(hasRows).join(' and ');
  }

  /** An idle relay calls this again and again, so it is one statement while all the tables are there. */
  async read(db: Database, context: WriteContext): Promise<Found> {
    const query: Query = (sql, values) => db.query(sql, values, context);
    const select = async (filled: string): Promise<Found> =>
      only(
        await query<Found>(
          `select not (${filled}) as empty, (select row_to_json(m) from (
             select token, batches, newest, latest, not ${this.#intact(filled)} as damaged
             from ${this.#quoted} where (outbox_id, destination) = ($1, $2)) m) as mark`,
          [context.outboxId, context.firstName],
        ),
      );
    const selectPresent = async (): Promise<Found> => {
      const { marked, filled } = await this.#present(query);
      this.#whole = filled === this.#filled;
      if (marked) return select(filled);
      return only(await query<Found>(`select not (${filled}) as empty, null as mark`));
    };
    // A statement that fails at every look would fill the server's log.
    if (!this.#whole) return selectPresent().catch(this.#unmarkable);
    return select(this.#filled)
      .catch((error: unknown) => {
        if (!isMissingTable(error)) throw error;
        return selectPresent();
      })
      .catch(this.#unmarkable);
  }

  claim(
    db: Database,
    { replaces, token, batches }: MarkClaim,
    context: WriteContext,
  ): Promise<void> {
    return db
      .transaction(async (query) => {
        await createTable(query, this.#name, COLUMNS);
        await refuseUnloggedPartition(query, this.data[0].name);
        const { filled } = await this.#present(query);
        const values = [context.outboxId, context.firstName, token, batches];
        // Others that share the table must still find it damaged once this destination has refilled it.
        await query(
          `update ${this.#quoted} set relations = (${this.#relations})[1:1] where (outbox_id, destination) in (
             select outbox_id, destination from ${this.#quoted} where filled and not (${filled}) order by 1, 2 for update)`,
        );
        if (replaces === null) {
          await query(
            `insert into ${this.#quoted} values ($1, $2, $3, $4, '', '', ${filled}, ${this.#relations}) on conflict do nothing`,
            values,
          );
          return;
        }
        // Damage that came after the mark was read must still show, unless the store is being given a new name.
        await query(
          `update ${this.#quoted} set token = $3, batches = greatest(batches, $4), newest = '', latest = '',
             filled = ${filled}, relations = ${this.#relations}
           where (outbox_id, destination, token) = ($1, $2, $5)
             and (${this.#intact(filled)} or split_part(token, ' ', 1) <> split_part($3, ' ', 1))`,
          [...values, replaces],
        );
      }, context)
      .catch(this.#unmarkable);
  }

  /** Gives the parent's mark to this outbox. Returns whether there was one. */
  async inherit(query: Query, parentId: string, context: WriteContext): Promise<boolean> {
    if ((await typesOf(query, this.#name)).size === 0) return false;
    const rows = await query(
      `update ${this.#quoted} set outbox_id = $1 where (outbox_id, destination) = ($3, $2)
         and not exists (select from ${this.#quoted} where (outbox_id, destination) = ($1, $2)) returning 1`,
      [context.outboxId, context.firstName, parentId],
    );
    return rows.length > 0;
  }

  /** Runs `work`, in a transaction that is open, if the mark lets it. Returns the number of a stamped batch. */
  async around(
    query: Query,
    context: WriteContext,
    work: () => Promise<void>,
  ): Promise<number | undefined> {
    const { stamp } = context;
    if (!stamp) return work().then(() => undefined);
    const values = valuesOf(context, stamp);
    if ((await query(this.#guard(0), values.slice(0, 4))).length === 0) throw new StoreChanged();
    await work();
    const rows = await query<{ batches: number }>(
      `${this.#count(0, 'true', this.#relations)} returning batches::float8`,
      values,
    );
    if (!rows[0]) throw new StoreChanged();
    // With the lock in hand, so that it sees the rows that another batch has just removed.
    await query(
      `update ${this.#quoted} set filled = false where (outbox_id, destination) = ($1, $2) and not (${this.#filled})`,
      values.slice(0, 2),
    );
    return rows[0].batches;
  }

  /** Runs a removal that is no batch, as of an erasure. If it takes the last row, that is no damage. */
  async aroundRemoval(
    query: Query,
    context: WriteContext,
    work: () => Promise<void>,
  ): Promise<void> {
    const watched = await query(
      `select where has_table_privilege(to_regclass($1), 'update') and ${(await this.#present(query)).filled}`,
      [this.#quoted],
    );
    await work();
    if (watched.length === 0) return;
    await query(
      `update ${this.#quoted} set filled = false
       where (outbox_id, destination) = ($1, $2) and relations = ${this.#relations} and not (${this.#filled})`,
      [context.outboxId, context.firstName],
    );
  }

  /** `around` as one statement, for an insert. `insert` is given a condition, and has `taken` parameters. */
  aroundInsert(insert: (allowed: string) => string, taken: number): string {
    // Through a pooler it is planned anew for every batch, so it names each table as seldom as it can.
    // Counting what was written makes the mark's row the last to be locked.
    return `with guard as materialized (${this.#guard(taken)}), written as (${insert('exists (select from guard)')} returning 1)
      ${this.#count(taken, 'filled or (select count(*) from written) > 0', '(select present from guard)')}
        and (select count(*) from written) >= 0 and exists (select from guard) returning batches::float8`;
  }

  #guard(taken: number): string {
    return `select ${this.#relations} as present from ${this.#quoted} where ${isStamped(taken)} and ${this.#intact(this.#filled)}`;
  }

  #count(taken: number, filled: string, relations: string): string {
    return `update ${this.#quoted} set batches = batches + 1, newest = greatest(newest, $${taken + 5}),
        latest = coalesce($${taken + 6}, latest), filled = ${filled}, relations = ${relations}
      where ${isStamped(taken)}`;
  }

  #intact(filled: string): string {
    return `(not filled or ${filled} and (relations = ${this.#relations} or relations[1] <> (${this.#relations})[1]))`;
  }

  /** Whether the marks' table is there, and SQL for whether the data has rows. A table that is missing has none. */
  async #present(query: Query): Promise<{ marked: boolean; filled: string }> {
    const { marked, whole } = only(
      await query<{ marked: boolean; whole: boolean }>(
        `select oids[1] is not null as marked, array_position(oids[2:], null) is null as whole
         from (select ${this.#relations} as oids) tables`,
      ),
    );
    return { marked, filled: whole ? this.#filled : 'false' };
  }

  readonly #unmarkable = (error: unknown): never => {
    if (codeOf(error) !== NOT_PERMITTED) throw error;
    throw new Unmarkable(
      `The sink's role lacks rights on ${quote(this.#name)} (${(error as Error).message}). Grant it CREATE on that schema, or create the table and grant it SELECT, INSERT and UPDATE: create table ${this.#quoted} (${COLUMNS.replaceAll(/\s+/g, ' ')})`,
    );
  };
}

export function valuesOf({ outboxId, firstName }: WriteContext, stamp: MarkStamp): unknown[] {
  return [outboxId, firstName, stamp.token, stamp.batches, stamp.newest, stamp.latest];
}

function isStamped(taken: number): string {
  const [outbox, destination, token, batches] = [1, 2, 3, 4].map((place) => `$${taken + place}`);
  return `(outbox_id, destination, token) = (${outbox}, ${destination}, ${token}) and batches >= ${batches}`;
}

/** A crash empties an unlogged table, which the mark shows. It cannot show that of one partition. */
async function refuseUnloggedPartition(query: Query, table: string): Promise<void> {
  const [found] = await query<{ name: string }>(
    `select relid::text as name from pg_partition_tree(to_regclass($1)) join pg_class c on c.oid = relid
     where level > 0 and relpersistence = 'u' limit 1`,
    [quoteTable(table)],
  );
  if (!found) return;
  throw new Outage(
    `A partition of ${quote(table)} is unlogged, so a crash would empty it unnoticed. Run: alter table ${found.name} set logged`,
  );
}

function hasRows({ name, orderBy }: DataTable): string {
  const order = orderBy ? `order by ${quoteTable(name)}.${orderBy}` : '';
  return `(select true from ${quoteTable(name)} ${order} limit 1) is not null`;
}
