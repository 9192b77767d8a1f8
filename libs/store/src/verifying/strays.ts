import { sql } from 'kysely';
import { plainArray, textArray } from '#clients/postgres';
import type { StoredRow } from '#core/sink';
import type { OutboxStore } from '../session.js';
import { probing, takenBy } from './expected.js';

/** What a store gives as a seq or version, unless it is none. */
export function countOrNull(text: string | null | undefined): string | null {
  return text && /^\d{1,19}$/.test(text) && BigInt(text) < 2n ** 63n ? text : null;
}

/** A row that no delivery accounts for, and what the outbox knows of it. */
export interface Stray {
  readonly row: StoredRow;
  /** Its event is there. */
  readonly retained: boolean;
  /** Another event has its seq. */
  readonly displaced: boolean;
  /** How many events its key has had. */
  readonly written: string | null;
}

const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;

// A store can hold anything, and PostgreSQL takes only some of that as a parameter.
const idsOf = (rows: readonly StoredRow[]): string =>
  plainArray(rows.map(({ id = '' }) => (UUID.test(id) ? id : 'null')));

const keysOf = (rows: readonly StoredRow[]): Buffer =>
  textArray(rows.map(({ key }) => (key?.includes('\0') ? null : key)));

const countsOf = (counts: readonly (string | null | undefined)[]): string =>
  plainArray(counts.map((count) => countOrNull(count) ?? 'null'));

export async function findStrays(
  outbox: OutboxStore,
  destination: string,
  isMirror: boolean,
  page: readonly StoredRow[],
): Promise<Stray[]> {
  const [names, taken] = isMirror
    ? [
        sql`${keysOf(page)}::text[]`,
        sql`select ${takenBy(destination, sql.ref('r.name'))} order by x.key_version desc`,
      ]
    : [
        sql`${idsOf(page)}::uuid[]`,
        sql`select from @schema@.events x, lateral (
          select from @schema@.deliveries where event_seq = x.seq and destination = ${destination} offset 0) d where x.id = r.name`,
      ];
  const places = await probing(outbox).column<number>(
    sql`select place::integer from unnest(${names}) with ordinality r (name, place) where not exists (${taken} offset 0)`,
  );
  const rows = places.map((place) => page[place - 1] as StoredRow);
  if (rows.length === 0) return [];

  const [seqs, versions] = [
    rows.map(({ seq }) => seq),
    rows.map(({ keyVersion }) => keyVersion),
  ].map(countsOf);
  const isOwn = isMirror ? sql`key = r.key and key_version = r.version` : sql`id = r.id`;
  const known = await probing(outbox).rows(
    sql<Omit<Stray, 'row'>>`select (select version from @schema@.keys where key = r.key) as written,
        exists (select from @schema@.events where seq = r.seq offset 0) as displaced,
        exists (select from @schema@.events where ${isOwn} offset 0) as retained
      from unnest(${idsOf(rows)}::uuid[], ${seqs}::bigint[], ${keysOf(rows)}::text[], ${versions}::bigint[])
        with ordinality r (id, seq, key, version, place)
      order by place`,
  );
  return known.map((facts, index) => ({ ...facts, row: rows[index] as StoredRow }));
}
