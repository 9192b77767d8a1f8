import pg from 'pg';
import { only, type Query } from '#core/database/database.js';
import { quote } from '#core/path.js';
import { Outage } from '#core/sink.js';
import { createTable, quoteTable } from '../postgres/table.js';
import { explaining } from './explain.js';
import type { StoreState } from './verdict.js';

const STATE = 'ferrybox_projections';
const RECORD = 'ferrybox_projected';
const FIRST_EPOCH = `'00000000-0000-0000-0000-000000000000'`;
// Readers queue behind a TRUNCATE that waits, so it gives up soon and is tried again.
const LOCK_TIMEOUT_MS = 100;

const CREATE_REMEDIES = {
  '42501': `The relay's role may not create the projection's tables. Grant it CREATE on their schema`,
  '42P07': `One of the projection's tables is missing, and its create option fails on the others. Write "if not exists" in each statement`,
};

/** A projection's tables, and its record of events beside them. Every method needs a transaction. */
export class ProjectionStore {
  /** An SQL array of the tables that have rows. */
  readonly #filled: string;

  constructor(
    readonly name: string,
    private readonly tables: readonly string[],
    private readonly createSql: string | undefined,
  ) {
    const ifAny = (name: string, rows: string): string =>
      `case when exists (select from ${rows}) then ${pg.escapeLiteral(name)} end`;
    const names = tables.map((table) => ifAny(table, quoteTable(table)));
    names.push(ifAny(RECORD, `${RECORD} where destination = $1`));
    this.#filled = `array_remove(array[${names.join(', ')}], null)`;
  }

  create(query: Query): Promise<void> {
    return this.#create(query).catch(explaining(CREATE_REMEDIES));
  }

  async #create(query: Query): Promise<void> {
    await createTable(
      query,
      STATE,
      `destination text primary key, id uuid not null default gen_random_uuid(), outbox_id uuid not null,
       epoch uuid not null default ${FIRST_EPOCH},
       batches bigint not null default 0, filled text[] not null default '{}', applied_at timestamptz`,
    );
    await createTable(
      query,
      RECORD,
      'destination text collate "C", id uuid, epoch uuid not null, primary key (destination, id)',
    );
    if (this.createSql && (await this.#missingTable(query))) await query(this.createSql);
    const missing = await this.#missingTable(query);
    if (missing) {
      throw new Outage(
        `The projection's table ${quote(missing)} does not exist. Create it, or put the SQL for it in the destination's create option.`,
      );
    }
  }

  /** Batches take turns, across relays, so a handler can read a row and then write it. */
  async lock(query: Query, outboxId: string): Promise<StoreState> {
    await query(
      `insert into ${STATE} as s (destination, outbox_id) values ($1, $2)
       on conflict (destination) do update set batches = s.batches where false`,
      [this.name, outboxId],
    );
    // A statement of its own, so that it sees what the lock's last holder wrote.
    const { batches, ...state } = only(
      await query<Omit<StoreState, 'batches'> & { batches: string }>(
        `select id, outbox_id as "outboxId", epoch, batches, batches = 0 and epoch = ${FIRST_EPOCH} as unused,
           to_json(applied_at) as "appliedAt",
           exists (select unnest(filled) intersect select unnest($2::text[]) except select unnest(${this.#filled})) as emptied
         from ${STATE} where destination = $1 for update`,
        [this.name, [...this.tables, RECORD]],
      ),
    );
    return { ...state, batches: BigInt(batches) };
  }

  /** The epoch in which each of these events was last applied, for those that ever were. */
  async epochsOf(query: Query, ids: readonly string[]): Promise<Map<string, string>> {
    const rows = await query<{ id: string; epoch: string }>(
      `select r.* from unnest($2::uuid[]) wanted, lateral (
         select id, epoch from ${RECORD} where destination = $1 and id = wanted offset 0) r`,
      [this.name, ids],
    );
    return new Map(rows.map(({ id, epoch }) => [id, epoch]));
  }

  /** Records the events as applied. Returns the number of this batch. */
  async record(query: Query, ids: readonly string[], epoch: string): Promise<string> {
    await query(
      `insert into ${RECORD} select $1, unnest($2::uuid[]), $3
       on conflict (destination, id) do update set epoch = excluded.epoch`,
      [this.name, ids, epoch],
    );
    return only(
      await query<{ batches: string }>(
        `update ${STATE} set batches = batches + 1, applied_at = now(), filled = ${this.#filled}
         where destination = $1 returning batches`,
        [this.name],
      ),
    ).batches;
  }

  /** Empties the read model. The record stays, as it says which events have had their follow-ups. */
  async empty(query: Query, outboxId: string, epoch: string): Promise<void> {
    await query(
      `set local lock_timeout = ${LOCK_TIMEOUT_MS}; truncate ${this.tables.map(quoteTable).join(', ')}`,
    ).catch(
      explaining({
        '42501': `The relay's role may not empty the projection's tables. Grant it TRUNCATE on them`,
        '55P03': `A transaction is using the projection's tables. The rebuild begins when that has ended`,
      }),
    );
    await query(
      `update ${STATE} set outbox_id = $2, epoch = $3, filled = '{}' where destination = $1`,
      [this.name, outboxId, epoch],
    );
  }

  async raiseBatches(query: Query, batches: string): Promise<void> {
    await query(`update ${STATE} set batches = greatest(batches, $2) where destination = $1`, [
      this.name,
      batches,
    ]);
  }

  async #missingTable(query: Query): Promise<string | undefined> {
    const [missing] = await query<{ name: string }>(
      'select name from unnest($1::text[], $2::text[]) t (name, quoted) where to_regclass(quoted) is null',
      [this.tables, this.tables.map(quoteTable)],
    );
    return missing?.name;
  }
}
