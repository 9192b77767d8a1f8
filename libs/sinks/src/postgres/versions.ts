import { versionsTable } from '#clients';
import {
  type CallOptions,
  createTable,
  type Database,
  plainArray,
  type Query,
  quoteTable,
  textArray,
} from '#clients/postgres';
import { codeOf, quote } from '#core';
import { newestByKey, otherOutbox, type StoredEvent } from '#core/sink';
import { typesOf } from './reading.js';

const EPOCH_COLUMN = 'epoch bigint not null default 0';
const NOT_PERMITTED = '42501';
const NO_SUCH_COLUMN = '42703';
const ASK_AGAIN_MS = 30_000;

/** The table was made by release 0.1. */
class LacksEpochs extends Error {}

/** The table beside a mirror, where versions outlive a row, so that no older event brings it back. */
export class Versions {
  readonly #name: string;
  readonly #quoted: string;
  readonly #addEpochs: string;
  /** Until when it does without a column that its role may not add. */
  #withoutEpochsUntil = 0;

  constructor(mirror: string) {
    this.#name = versionsTable(mirror);
    this.#quoted = quoteTable(this.#name);
    this.#addEpochs = `alter table ${this.#quoted} add if not exists ${EPOCH_COLUMN}`;
  }

  get #keepsEpochs(): boolean {
    return performance.now() >= this.#withoutEpochsUntil;
  }

  create(query: Query): Promise<void> {
    return createTable(
      query,
      this.#name,
      `key text collate "C" primary key, key_version bigint not null, outbox_id uuid not null,
       row_key jsonb, row_seq bigint, ${EPOCH_COLUMN}`,
      '(row_key) where row_key is not null',
    );
  }

  /** Runs `work`, and again if the table first has to be brought up to date. */
  async transaction<T>(
    db: Database,
    limits: CallOptions,
    work: (query: Query) => Promise<T>,
  ): Promise<T> {
    try {
      return await db.transaction(work, limits);
    } catch (error) {
      if (!(error instanceof LacksEpochs)) throw error;
    }
    await db.write(this.#addEpochs, [], limits).catch((error: unknown) => {
      if (codeOf(error) !== NOT_PERMITTED) throw error;
      this.#withoutEpochsUntil = performance.now() + ASK_AGAIN_MS;
    });
    return db.transaction(work, limits);
  }

  /**
   * Locks the batch's keys, and returns the events that are not older than what the mirror has.
   * A statement of its own, so that the next one sees what the lock's last holder wrote.
   */
  async raise(
    query: Query,
    events: readonly StoredEvent[],
    outboxId: string,
  ): Promise<StoredEvent[]> {
    const newest = newestByKey(events);
    const keepsEpochs = this.#keepsEpochs;
    const losers = await query<{ key: string; outbox_id: string }>(this.#raiseSql(keepsEpochs), [
      textArray([...newest.keys()]),
      plainArray([...newest.values()].map(({ keyVersion }) => String(keyVersion))),
      plainArray([...newest.values()].map(({ epoch = 0 }) => epoch)),
      outboxId,
    ]).catch((error: unknown) => {
      throw keepsEpochs && codeOf(error) === NO_SUCH_COLUMN
        ? new LacksEpochs((error as Error).message)
        : error;
    });
    for (const { key, outbox_id } of losers) {
      if (outbox_id !== outboxId) throw otherOutbox(key, this.#name);
      if (!keepsEpochs && newest.get(key)?.epoch) throw this.#needsEpochs();
      newest.delete(key);
    }
    return [...newest.values()];
  }

  /** Seqs are handed out again after a failover, so a lost event's claim to a row must not outrank these. */
  async overruleLostClaims(query: Query, events: readonly StoredEvent[]): Promise<void> {
    if (events.length === 0) return;
    const rival =
      'v.key = any ($1) and o.key <> v.key and o.row_key = v.row_key and o.row_seq >= v.row_seq';
    const found = await query(
      this.#keepsEpochs
        ? `update ${this.#quoted} o set row_key = null, row_seq = null from ${this.#quoted} v where ${rival} and o.epoch < v.epoch`
        : `select from ${this.#quoted} o, ${this.#quoted} v where ${rival} limit 1`,
      [textArray(events.map(({ key }) => key))],
    );
    if (found.length > 0) throw this.#needsEpochs();
  }

  /** For a mirror without claims: notes which keys now have a row, and returns those that had one. */
  async noteRows(query: Query, events: readonly StoredEvent[]): Promise<Set<string | null>> {
    const had = await query<{ key: string }>(
      `with noted as (
         update ${this.#quoted} v set row_seq = e.seq from unnest($1::text[], $2::bigint[]) e (key, seq)
         where v.key = e.key and (v.row_seq is null) <> (e.seq is null))
       select key from ${this.#quoted} where key = any ($1) and row_seq is not null`,
      [
        textArray(events.map(({ key }) => key)),
        plainArray(events.map(({ tombstone, seq }) => (tombstone ? 'null' : seq))),
      ],
    );
    return new Set(had.map(({ key }) => key));
  }

  #needsEpochs(): Error {
    return new Error(
      `The mirror has what looks like a newer event, which the source may have lost. To tell, ${quote(this.#name)} needs a column that its role may not add. Run: ${this.#addEpochs}`,
    );
  }

  async inherit(query: Query, parentId: string, outboxId: string): Promise<void> {
    if ((await typesOf(query, this.#name)).size === 0) return;
    await query(`update ${this.#quoted} set outbox_id = $2 where outbox_id = $1`, [
      parentId,
      outboxId,
    ]);
  }

  /** It returns only the keys whose event must not be written. */
  #raiseSql(keepsEpochs: boolean): string {
    const columns = keepsEpochs ? 'key, key_version, epoch' : 'key, key_version';
    const raise = keepsEpochs
      ? `epoch = greatest(v.epoch, excluded.epoch), key_version = case
          when (v.epoch, v.key_version) > (excluded.epoch, excluded.key_version) then v.key_version else excluded.key_version end`
      : 'key_version = greatest(v.key_version, excluded.key_version)';
    return `
      with batch as (
        select ${columns} from unnest($1::text[], $2::bigint[], $3::bigint[]) as e (key, key_version, epoch)
      ), raised as (
        insert into ${this.#quoted} as v (${columns}, outbox_id)
        select *, $4 from batch order by key collate "C"
        on conflict (key) do update set ${raise}
        returning ${columns}, outbox_id
      )
      select key, outbox_id from raised where outbox_id <> $4 or (${columns}) not in (select * from batch)`;
  }
}
