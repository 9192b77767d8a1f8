import { versionsTable } from '#clients';
import { createTable, plainArray, type Query, quoteTable, textArray } from '#clients/postgres';
import type { StoredEvent, WriteContext } from '#core/sink';
import { Target } from './careful/target.js';
import { beginCarefulWrite, isPlain } from './careful/traits.js';
import { writeCarefully } from './careful/write.js';
import { MarkTable } from './marks.js';
import type { Store } from './store.js';
import { Versions } from './versions.js';

/** Rows that are ready to be written, in either of two ways. */
export interface Pending {
  /** Whether the table is one that `write` is right for. */
  readonly plain: boolean;
  write(): Promise<void>;
  /** For a careful write, which is slower. */
  target(): Promise<Target>;
}

/** Gives each event a row in the table, or none for a tombstone. No two share a key. */
export interface MirrorRows {
  create(query: Query): Promise<void>;
  prepare(query: Query, events: readonly StoredEvent[], versions: Versions): Promise<Pending>;
}

export interface MirrorStore extends Store {
  /** Keeps the versions and the mark of a batch, and leaves its rows to `write`. Returns the batch's number. */
  around(
    query: Query,
    events: readonly StoredEvent[],
    context: WriteContext,
    write: (pending?: Pending) => Promise<void>,
  ): Promise<number | undefined>;
}

/** The newest snapshot per key. */
export function mirrorStore(table: string, rows: MirrorRows): MirrorStore {
  const versions = new Versions(table);
  const marks = new MarkTable([{ name: table }, { name: versionsTable(table) }]);

  const around: MirrorStore['around'] = async (query, events, context, write) => {
    async function work(): Promise<void> {
      const winners = await versions.raise(query, events, context.outboxId);
      await write(winners.length > 0 ? await rows.prepare(query, winners, versions) : undefined);
    }
    if (context.stamp || !events.every(({ tombstone }) => tombstone))
      return marks.around(query, context, work);
    await marks.aroundRemoval(query, context, work);
    return undefined;
  };

  return {
    marks,
    around,
    async create(query) {
      await rows.create(query);
      await versions.create(query);
    },
    inherit: (query, parentId, outboxId) => versions.inherit(query, parentId, outboxId),

    async write(db, events, context) {
      const batch = await versions.transaction(db, context, (query) =>
        around(query, events, context, async (pending) => {
          if (pending?.plain) await pending.write();
          else if (pending) await writeCarefully(query, [await pending.target()]);
        }),
      );
      if (batch !== undefined) context.stamp?.counted(batch);
    },
  };
}

const PAYLOAD_COLUMNS = [
  { name: 'key', type: 'text', primary: true },
  { name: 'key_version', type: 'bigint', primary: false },
  { name: 'payload', type: 'jsonb', primary: false },
];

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
    async prepare(query, events, versions) {
      const removed = events.filter(({ tombstone }) => tombstone);
      const kept = events.filter(({ tombstone }) => !tombstone);
      return {
        plain: await isPlain(query, table, ['key']),
        async write() {
          if (removed.length > 0) await query(remove, [removed.map(({ key }) => key)]);
          await query(upsert, [
            textArray(kept.map(({ key }) => key)),
            plainArray(kept.map(({ keyVersion }) => String(keyVersion))),
            textArray(kept.map(({ payloadJson }) => payloadJson)),
          ]);
        },
        async target() {
          const traits = await beginCarefulWrite(query, table);
          const written = await versions.noteRows(query, events);
          const rows = kept.map(({ key, keyVersion, payloadJson }) => [
            key,
            keyVersion,
            payloadJson,
          ]);
          const removals = removed.map(({ key }) => ({ at: [key], written: written.has(key) }));
          const change = { table, columns: PAYLOAD_COLUMNS, exactKeys: true, rows, removals };
          return new Target(query, change, traits);
        },
      };
    },
  };
}
