import pg from 'pg';
import { createTable, only, type Query, quoteTable } from '#clients/postgres';
import { codeOf, quote } from '#core';
import { type MarkClaim, type StoreMark, Outage, type MarkStamp } from '#core/sink';
import { explaining } from './explain.js';
import type { Open } from './home.js';

const STATE = 'ferrybox_projections';
const RECORD = 'ferrybox_projected';
const FIRST_BUILD = `'00000000-0000-0000-0000-000000000000'`;
// Release 0.1 made the table without these.
const MARK_COLUMNS = [
  'token text',
  `newest text collate "C" not null default ''`,
  `latest text not null default ''`,
];
const TOKEN = 'coalesce(token, id::text)';
// Readers queue behind a TRUNCATE that waits, so it gives up soon and is tried again.
const LOCK_TIMEOUT_MS = 100;

const CREATE_REMEDIES = {
  '42501': `The relay's role may not create or alter the projection's tables. Grant it CREATE on their schema, and make it the owner of ${STATE}`,
  '42P07': `One of the projection's tables is missing, and its create option fails on the others. Write "if not exists" in each statement`,
};

/** What the store says of itself. */
export interface StoreState extends StoreMark {
  readonly id: string;
  readonly outboxId: string;
  readonly build: string;
}

/** Whether `ProjectionStore.create` may mend this error. */
export const isUnprepared = (error: unknown): boolean =>
  ['42P01', '3F000', '42703'].includes(codeOf(error));

/**
 * A projection's tables, with its mark and its record of events beside them. Their column `epoch` holds
 * the build. All its statements run in the one transaction that is `open`.
 */
export class ProjectionStore {
  /** An SQL array of the tables that have rows. */
  readonly #filled: string;
  /** A table that had rows after the last batch has none now. */
  readonly #damaged: string;

  private readonly query: Query;

  constructor(
    readonly open: Open,
    readonly name: string,
    private readonly tables: readonly string[],
    private readonly createSql: string | undefined,
  ) {
    this.query = open.query;
    const ifAny = (name: string, rows: string): string =>
      `case when exists (select from ${rows}) then ${pg.escapeLiteral(name)} end`;
    const names = tables.map((table) => ifAny(table, quoteTable(table)));
    names.push(ifAny(RECORD, `${RECORD} where destination = $1`));
    this.#filled = `array_remove(array[${names.join(', ')}], null)`;
    const all = [...tables, RECORD].map(pg.escapeLiteral).join(', ');
    this.#damaged = `exists (select unnest(filled) intersect select unnest(array[${all}]) except select unnest(${this.#filled}))`;
  }

  create(): Promise<void> {
    return this.#create().catch(explaining(CREATE_REMEDIES));
  }

  async #create(): Promise<void> {
    await createTable(
      this.query,
      STATE,
      `destination text primary key, id uuid not null default gen_random_uuid(), outbox_id uuid not null,
       epoch uuid not null default ${FIRST_BUILD},
       batches bigint not null default 0, filled text[] not null default '{}', applied_at timestamptz`,
    );
    const marked = await this.query(
      `select from pg_attribute where attrelid = '${STATE}'::regclass and attname = 'token'`,
    );
    if (marked.length === 0)
      await this.query(`alter table ${STATE} add ${MARK_COLUMNS.join(', add ')}`);
    await createTable(
      this.query,
      RECORD,
      'destination text collate "C", id uuid, epoch uuid not null, primary key (destination, id)',
    );
    if (this.createSql && (await this.#missingTable())) await this.open.script(this.createSql);
    const missing = await this.#missingTable();
    if (missing) {
      throw new Outage(
        `The projection's table ${quote(missing)} does not exist. Create it, or put the SQL for it in the destination's create option.`,
      );
    }
  }

  async read(): Promise<StoreState | undefined> {
    const [state] = await this.query<StoreState>(
      `select id, outbox_id as "outboxId", epoch as build, ${TOKEN} as token, batches::float8, newest, latest,
         ${this.#damaged} as damaged
       from ${STATE} where destination = $1`,
      [this.name],
    );
    return state;
  }

  /** Batches take turns, across relays, so a handler can read a row and then write it. */
  async lock(outboxId: string): Promise<StoreState> {
    await this.query(
      `insert into ${STATE} as s (destination, outbox_id) values ($1, $2)
       on conflict (destination) do update set batches = s.batches where false`,
      [this.name, outboxId],
    );
    // A statement of its own, so that it sees what the lock's last holder wrote.
    return (await this.read()) as StoreState;
  }

  async claim(outboxId: string, { replaces, token, batches }: MarkClaim): Promise<void> {
    const id = `split_part($2, ' ', 1)::uuid`;
    if (replaces === null) {
      await this.query(
        `insert into ${STATE} (destination, id, token, batches, outbox_id) values ($1, ${id}, $2, $3, $4) on conflict do nothing`,
        [this.name, token, batches, outboxId],
      );
      return;
    }
    // Damage that came after the mark was read must still show, unless the store is being given a new name.
    await this.query(
      `update ${STATE} set id = ${id}, token = $2, batches = greatest(batches, $3), newest = '', latest = '',
         filled = case when id = ${id} then filled else '{}' end
       where destination = $1 and ${TOKEN} = $4`,
      [this.name, token, batches, replaces],
    );
  }

  async inherit(parentId: string, outboxId: string): Promise<void> {
    const handOver = `update ${STATE} set outbox_id = $3 where destination = $1 and outbox_id = $2`;
    await this.query(handOver, [this.name, parentId, outboxId]);
  }

  /** The build in which each of these events was last applied, for those that ever were. */
  async buildsOf(ids: readonly string[]): Promise<Map<string, string>> {
    const rows = await this.query<{ id: string; epoch: string }>(
      `select r.* from unnest($2::uuid[]) wanted, lateral (
         select id, epoch from ${RECORD} where destination = $1 and id = wanted offset 0) r`,
      [this.name, ids],
    );
    return new Map(rows.map(({ id, epoch }) => [id, epoch]));
  }

  /** Records the events as applied. Returns the number of this batch. */
  async record(ids: readonly string[], build: string, stamp: MarkStamp): Promise<number> {
    await this.query(
      `insert into ${RECORD} select $1, unnest($2::uuid[]), $3
       on conflict (destination, id) do update set epoch = excluded.epoch`,
      [this.name, ids, build],
    );
    return only(
      await this.query<{ batches: number }>(
        `update ${STATE} set batches = batches + 1, applied_at = now(), filled = ${this.#filled},
           newest = greatest(newest, $2), latest = coalesce($3, latest)
         where destination = $1 returning batches::float8`,
        [this.name, stamp.newest, stamp.latest],
      ),
    ).batches;
  }

  /**
   * Empties the read model. The record stays, as it says which events have had their follow-ups.
   * What the mark says of another outbox, or of events that are now gone, goes.
   */
  async empty(outboxId: string, build: string, batches: number): Promise<void> {
    await this.open
      .script(
        `set local lock_timeout = ${LOCK_TIMEOUT_MS}; truncate ${this.tables.map(quoteTable).join(', ')}`,
      )
      .catch(
        explaining({
          '42501': `The relay's role may not empty the projection's tables. Grant it TRUNCATE on them`,
          '55P03': `A transaction is using the projection's tables. The rebuild begins when that has ended`,
        }),
      );
    await this.query(
      `update ${STATE} set token = case when outbox_id = $2 then token end, outbox_id = $2, epoch = $3,
         batches = greatest(batches, $4), filled = '{}', newest = '', latest = ''
       where destination = $1`,
      [this.name, outboxId, build, batches],
    );
  }

  async #missingTable(): Promise<string | undefined> {
    const [missing] = await this.query<{ name: string }>(
      'select name from unnest($1::text[], $2::text[]) t (name, quoted) where to_regclass(quoted) is null',
      [this.tables, this.tables.map(quoteTable)],
    );
    return missing?.name;
  }
}
