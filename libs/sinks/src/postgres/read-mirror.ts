import { type Database, plainArray, quoteTable, textArray } from '#clients/postgres';
import type { StoredRow, StoreReader } from '#core/sink';
import { PAGE_ROWS, pageOf } from '../differences.js';
import { differencesOf, type Found, namesWhere, reading, typesOf, versionsOf } from './reading.js';

const NO_TABLE = `(select '' as key, 0::bigint as key_version, null::jsonb as payload where false) nothing`;

const DIFFERING = namesWhere([
  ['key_version', 'key_version::bigint is distinct from e.key_version'],
  ['payload', 'payload::jsonb is distinct from e.payload::jsonb'],
]);

export function mirrorReader(db: Database, table: string): StoreReader {
  return {
    compare: (events, context) =>
      reading(db, context, async (query) => {
        const exists = (await typesOf(query, table)).size > 0;
        const found = await query<Found>(
          `select e.seq, t.differing, v.key_version, v.epoch::float8, v.outbox_id
           from unnest($1::bigint[], $2::text[], $3::bigint[], $4::text[]) e (seq, key, key_version, payload)
             left join lateral (
               select ${DIFFERING} as differing from ${exists ? quoteTable(table) : NO_TABLE} where key = e.key offset 0) t on true
             left join lateral (select * from ${await versionsOf(query, table)} v where v.key = e.key offset 0) v on true`,
          [
            plainArray(events.map(({ seq }) => seq)),
            textArray(events.map(({ key }) => key)),
            plainArray(events.map(({ keyVersion }) => String(keyVersion))),
            textArray(events.map(({ payloadJson }) => payloadJson)),
          ],
        );
        return differencesOf(events, found, context);
      }),

    list: (after, context) =>
      reading(db, context, async (query) => {
        if ((await typesOf(query, table)).size === 0) return { rows: [], next: null };
        const rows = await query<StoredRow & { key: string }>(
          `select key, key_version::text as "keyVersion" from ${quoteTable(table)}
           where ${after === null ? 'key is not null' : 'key > $1'} order by key limit ${PAGE_ROWS}`,
          after === null ? [] : [after],
        );
        return pageOf(rows, ({ key }) => key);
      }),
  };
}
