import { plainArray, quoteTable, textArray } from '#clients/postgres';
import type { StoredEvent } from '#core/sink';
import { inMirror } from '../differences.js';
import { listingBy, namesWhere, type Reading, versionsOf } from './reading.js';

const NO_TABLE = `(select '' as key, 0::bigint as key_version, null::jsonb as payload where false) nothing`;

const DIFFERING = namesWhere([
  ['key_version', 'key_version::bigint is distinct from e.key_version'],
  ['payload', 'payload::jsonb is distinct from e.payload::jsonb'],
]);

/** What a mirror has for one event. */
interface Found {
  readonly seq: string;
  readonly differing: string[] | null;
  readonly keyVersion: string | null;
  readonly epoch: number | null;
  readonly outboxId: string;
}

export const mirrorReading: Reading = {
  async compare({ query, table, types }, events, outboxId) {
    const found = await query<Found>(
      `select e.seq, t.differing, v.key_version as "keyVersion", v.epoch::float8, v.outbox_id as "outboxId"
       from unnest($1::bigint[], $2::text[], $3::bigint[], $4::text[]) e (seq, key, key_version, payload)
       left join lateral (
         select ${DIFFERING} as differing from ${types.size > 0 ? quoteTable(table) : NO_TABLE} where key = e.key offset 0) t on true
       left join lateral (select * from ${await versionsOf(query, table)} v where v.key = e.key offset 0) v on true`,
      [
        plainArray(events.map(({ seq }) => seq)),
        textArray(events.map(({ key }) => key)),
        plainArray(events.map(({ keyVersion }) => String(keyVersion))),
        textArray(events.map(({ payloadJson }) => payloadJson)),
      ],
    );
    const bySeq = new Map(events.map((event) => [event.seq, event]));
    return found.flatMap(({ seq, differing, keyVersion, epoch, ...owner }) =>
      inMirror(bySeq.get(seq) as StoredEvent, outboxId, {
        differing: differing ?? undefined,
        recorded: keyVersion ? { keyVersion, epoch: epoch ?? undefined, ...owner } : undefined,
      }),
    );
  },
  list: listingBy('key', 'key'),
};
