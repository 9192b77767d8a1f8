import { plainArray, textArray } from '#core/database/arrays.js';
import type { Query } from '#core/database/database.js';
import type { StoredEvent } from '#core/sink.js';
import { MarkTable } from './marks.js';
import { createTable, quoteTable, type Store } from './table.js';
import { Versions, versionsTable } from './versions.js';

/** Puts each event's row in the table, or removes it for a tombstone. No two share a key. */
export interface MirrorRows {
  create(query: Query): Promise<void>;
  apply(query: Query, events: readonly StoredEvent[], versions: Versions): Promise<void>;
}

/** The newest snapshot per key. */
export function mirrorStore(table: string, rows: MirrorRows): Store {
  const versions = new Versions(table);
  const marks = new MarkTable([{ name: table }, { name: versionsTable(table) }]);

  async function apply(
    query: Query,
    events: readonly StoredEvent[],
    outboxId: string,
  ): Promise<void> {
    const winners = await versions.raise(query, events, outboxId);
    if (winners.length > 0) await rows.apply(query, winners, versions);
  }

  return {
    marks,
    async create(query) {
      await rows.create(query);
      await versions.create(query);
    },
    inherit: (query, parentId, outboxId) => versions.inherit(query, parentId, outboxId),

    async write(db, events, context) {
      const { stamp, outboxId } = context;
      const batch = await versions.transaction(db, context, async (query) => {
        const work = (): Promise<void> => apply(query, events, outboxId);
        if (stamp) return marks.around(query, context, stamp, work);
        const removes = events.every(({ tombstone }) => tombstone);
        return removes ? marks.aroundRemoval(query, context, work) : work();
      });
      if (typeof batch === 'number') stamp?.counted(batch);
    },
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
