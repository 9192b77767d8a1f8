import { plainArray, textArray } from '#core/database/arrays.js';
import type { Query } from '#core/database/database.js';
import type { StoredEvent } from '#core/sink.js';
import { newestByKey, otherOutbox } from '../mirror.js';
import { createTable, quoteTable, type Store } from './table.js';

/** Puts each event's row in the table, or removes it for a tombstone. No two share a key. */
export interface MirrorRows {
  create(query: Query): Promise<void>;
  apply(query: Query, events: readonly StoredEvent[]): Promise<void>;
}

export function versionsTable(table: string): string {
  return `${table}_versions`;
}

/**
 * The newest snapshot per key. Versions are kept in a table beside it, where they outlive a
 * deleted row, so that an older event cannot bring the row back.
 */
export function mirrorStore(table: string, rows: MirrorRows): Store {
  const versions = versionsTable(table);
  // It returns only the keys whose event must not be written.
  const raiseVersions = `
    with batch as (select * from unnest($1::text[], $2::bigint[]) as e (key, key_version)), raised as (
      insert into ${quoteTable(versions)} as v (key, key_version, outbox_id)
      select key, key_version, $3 from batch order by key collate "C"
      on conflict (key) do update set key_version = greatest(v.key_version, excluded.key_version)
      returning key, key_version, outbox_id
    )
    select key, outbox_id from raised where outbox_id <> $3 or (key, key_version) not in (select * from batch)`;

  async function write(
    query: Query,
    events: readonly StoredEvent[],
    outboxId: string,
  ): Promise<void> {
    const newest = newestByKey(events);
    // A statement of its own, so that the next one sees what the lock's last holder wrote.
    const losers = await query<{ key: string; outbox_id: string }>(raiseVersions, [
      textArray([...newest.keys()]),
      plainArray([...newest.values()].map((event) => String(event.keyVersion))),
      outboxId,
    ]);
    for (const { key, outbox_id } of losers) {
      if (outbox_id !== outboxId) throw otherOutbox(key, versions);
      newest.delete(key);
    }
    if (newest.size > 0) await rows.apply(query, [...newest.values()]);
  }

  return {
    async create(query) {
      await rows.create(query);
      await createTable(
        query,
        versions,
        `key text collate "C" primary key, key_version bigint not null, outbox_id uuid not null,
         row_key jsonb, row_seq bigint`,
        '(row_key) where row_key is not null',
      );
    },

    write: (db, events, context) =>
      db.transaction((query) => write(query, events, context.outboxId), context),
  };
}

/** The default shape: `key`, `key_version` and `payload`. */
export function payloadRows(table: string): MirrorRows {
  const remove = `delete from ${quoteTable(table)} where key = any ($1)`;
  const upsert = `
    insert into ${quoteTable(table)} as t (key, key_version, payload)
    select unnest($1::text[]), unnest($2::bigint[]), unnest($3::text[])::jsonb
    on conflict (key) do update set key_version = excluded.key_version, payload = excluded.payload
    where (t.key_version, t.payload) is distinct from (excluded.key_version, excluded.payload)`;

  return {
    create: (query) =>
      createTable(
        query,
        table,
        'key text primary key, key_version bigint not null, payload jsonb not null',
      ),
    async apply(query, events) {
      const removed = events.filter(({ tombstone }) => tombstone);
      const kept = events.filter(({ tombstone }) => !tombstone);
      if (removed.length > 0) await query(remove, [removed.map(({ key }) => key)]);
      await query(upsert, [
        textArray(kept.map(({ key }) => key)),
        plainArray(kept.map(({ keyVersion }) => String(keyVersion))),
        textArray(kept.map(({ payloadJson }) => payloadJson)),
      ]);
    },
  };
}
