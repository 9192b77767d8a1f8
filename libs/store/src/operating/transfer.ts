import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import { textArray } from '#clients/postgres';
import type { StoredEvent } from '#core/sink';
import { isAmong, NEWEST_SEQ } from '../builder.js';
import { APPENDING } from '../destinations/older-writers.js';
import type { Filter } from '../reports.js';
import type { OutboxStore, Session } from '../session.js';
import { byIndex, PATIENT } from './chunks.js';
import { conditionsOf, fromEvents } from './conditions.js';
import { walk } from './walk.js';

export interface ExportRow extends Omit<StoredEvent, 'seq'> {
  readonly deliverAt: string | null;
  readonly cancelKey?: string;
  readonly cancelledAt?: string;
}

const WRITERS_WAIT_MS = 2000;

interface ExportStart {
  readonly lastSeq: string;
  /** This outbox, and then those that were loaded into it. */
  readonly sources: string[];
  readonly exportedAt: string;
}

export function readExportStart(on: Session): Promise<ExportStart> {
  return on.one(
    sql`select ${NEWEST_SEQ} as "lastSeq", @schema@.iso(now()) as "exportedAt", to_json((select id::text from @schema@.identity) || array(
      select distinct jsonb_array_elements_text(detail -> 'sources') from @schema@.audit where action = 'load')) as sources`,
    PATIENT,
  );
}

/** One that commits between two chunks would be exported in part. Returns how many are still open. */
export async function awaitWriters(on: Session): Promise<number> {
  const giveUpAt = performance.now() + WRITERS_WAIT_MS;
  for (let open: string[] | null = null; ;) {
    open = await on.column(
      sql`select distinct virtualtransaction as id from pg_locks where ${APPENDING} and virtualtransaction = any (${open}) is not false`,
    );
    if (open.length === 0 || performance.now() > giveUpAt) return open.length;
    await sleep(20);
  }
}

/** The events that match, oldest first, in batches of a bounded size. */
export async function* readForExport(
  outbox: OutboxStore,
  filter: Filter,
  lastSeq: string,
  { events, bytes, signal }: { events: number; bytes: number; signal?: AbortSignal },
  onChunk: (fraction: number) => void,
): AsyncGenerator<ExportRow[]> {
  const conditions = [...conditionsOf(filter), { sql: sql`event_seq <= ${lastSeq}` }];
  for await (const { within, fraction } of walk(outbox, conditions, { rows: events, signal })) {
    // By the size of their text, which the stored size says little about.
    const batches = await byIndex(outbox).rows(
      sql<{ seqs: string[] }>`select array_agg(seq) as seqs from (
          select seq, sum(octet_length(payload::text) + octet_length(metadata::text)) over (order by seq) / ${bytes} as batch
          from @schema@.events where seq = any (array(select event_seq ${fromEvents([...conditions, within])}))) sized
        group by batch order by batch`,
    );
    for (const { seqs } of batches) yield await readRows(outbox, seqs);
    onChunk(fraction);
  }
}

async function readRows(outbox: OutboxStore, seqs: readonly string[]): Promise<ExportRow[]> {
  const rows = await byIndex(outbox).rows(
    sql<
      ExportRow & { cancelling: object | null }
    >`select id, type, schema_version as "schemaVersion", key, key_version as "keyVersion", tombstone, origin,
        @schema@.iso(occurred_at) as "occurredAt", @schema@.iso(recorded_at) as "recordedAt", @schema@.iso(s.deliver_at) as "deliverAt",
        s.cancelling, metadata::text as "metadataJson", payload::text as "payloadJson"
      from @schema@.events left join lateral (
        select deliver_at, json_strip_nulls(json_build_object('cancelKey', cancel_key, 'cancelledAt', @schema@.iso(cancelled_at))) as cancelling
        from @schema@.schedules where key is null and event_seq = seq offset 0) s on true
      where ${isAmong(seqs)} order by seq`,
  );
  return rows.map(({ cancelling, ...row }) => ({ ...row, ...cancelling }));
}

export interface Loaded {
  readonly loaded: number;
  readonly destinations: readonly { readonly destination: string; readonly events: number }[];
}

/** Adds the events of these lines that are not there yet, or in a dry run counts them. */
export function loadLines(
  trx: Session,
  sources: readonly string[],
  lines: readonly string[],
  dryRun: boolean,
): Promise<Loaded> {
  return trx.one(
    sql`with kinds as materialized (
        select type, origin, count(*) as events
        from @schema@.${sql.id(dryRun ? 'check_load' : 'load')}(${sources}, ${textArray(lines)}::text[]::jsonb[]) group by 1, 2)
      select (select coalesce(sum(events), 0)::integer from kinds) as loaded, coalesce(json_agg(owed), '[]') as destinations
      from (
        select d.name as destination, sum(k.events) as events
        from @schema@.destinations d join kinds k on @schema@.takes_loaded(d, k.type, k.origin) group by 1) owed`,
  );
}

/** Throws the server's error if it cannot hold the line's JSON or its times. */
export async function tryLine(on: Session, line: string): Promise<void> {
  await on.rows(
    sql`select count((value #>> '{}')::timestamptz) from jsonb_each(${line}) where key like '%At'`,
    PATIENT,
  );
}
