import { sql } from 'kysely';
import { plainArray } from '#clients/postgres';
import type { OutboxStore } from '../session.js';
import { type Expected, probing, takenBy } from './expected.js';

/** A suspect's delivery, as it is after the store was read. */
export interface Recheck {
  readonly seq: string;
  /** Every reset, skip and erasure raises it. */
  readonly generation: number;
  readonly erased: boolean;
  /** For a mirror: a newer event of the key has a delivery. */
  readonly superseded: boolean;
  /** For a mirror: how many events the key has had, and how many after this one are retained. */
  readonly written: string | null;
  readonly newer: string | null;
}

export async function recheck(
  outbox: OutboxStore,
  destination: string,
  isMirror: boolean,
  suspects: readonly { event: Expected }[],
): Promise<Map<string, Recheck>> {
  const seqs = plainArray(suspects.map(({ event }) => event.seq));
  const rows = await probing(outbox).rows(
    sql<Recheck>`select s.seq, d.generation, d.erased,
       exists (select ${takenBy(destination, sql.ref('e.key'))} and x.key_version > e.key_version offset 0) as superseded,
       (select version from @schema@.keys where key = e.key) as written,
       (select count(*) from @schema@.events where key = e.key and key_version > e.key_version) as newer
     from unnest(${seqs}::bigint[]) s (seq)
       left join lateral (select key, key_version from @schema@.events where seq = s.seq and ${isMirror} offset 0) e on true,
       lateral (select * from @schema@.deliveries where event_seq = s.seq and destination = ${destination} offset 0) d`,
  );
  return new Map(rows.map((row) => [row.seq, row]));
}
