import { sql } from 'kysely';
import { db } from '../builder.js';
import type { OutboxStore, Session } from '../session.js';
import { takenBy } from '../verifying/expected.js';
import { audited, byIndex, type Operator, PATIENT } from './chunks.js';

/** Returns how many events it changed. `inStores` has the audit note a key that only a store knew. */
export function eraseEventsOf(operator: Operator, key: string, inStores: boolean): Promise<number> {
  return audited(operator)((trx) => trx.value('erase', [key, inStores]));
}

export async function resampleStatistics(on: Session): Promise<void> {
  await on.call('resample_statistics', [], PATIENT);
}

export function countEventsOf(
  outbox: OutboxStore,
  keys: readonly string[],
): Promise<{ events: number; unknownKeys: string[] }> {
  return byIndex(outbox).one(
    sql`select (select count(*)::float8 from @schema@.events where key = any (${keys})) as events,
      to_json(array(select unnest(${keys}::text[]) except select key from @schema@.keys where key = any (${keys}))) as "unknownKeys"`,
  );
}

/** A destination that may hold the data of erased keys. */
export interface Holder {
  readonly destination: string;
  readonly store: boolean;
  readonly owed: boolean;
  /** Why what is owed will not go for now. */
  readonly halted: string | null;
}

/** The stores, and the destinations that have deliveries of these keys. With `any`, all: the record may be gone. */
export function readHolders(
  outbox: OutboxStore,
  keys: readonly string[],
  any: boolean,
): Promise<Holder[]> {
  return byIndex(outbox).rows(
    sql`select t.name as destination, store, (d.owed or d.skipped) is true as owed,
        case
          when d.skipped then 'An operator skipped the erasure.'
          when @schema@.is_copy() then 'This database is a copy, so it sends nothing.'
          when t.paused_at is not null then 'The destination is paused. Resume it.'
          when @schema@.relays_serving(t.name) = 0 then 'No relay serves this destination. Start one.'
          else 'The erasure has failed: ' || d.failure
        end as halted
      from @schema@.destinations t cross join lateral (select @schema@.takes_origin(t, 'erasure')) s (store) left join (
        select @schema@.owner_of(destination) as destination, bool_or(not processed) as owed, bool_or(state = 'skipped' and not @schema@.is_endpoint(destination)) as skipped,
          min(last_error) filter (where failed_at is not null) as failure
        from @schema@.event_deliveries where key = any (${keys}) and (state <> 'filtered' or delivered_at is not null) group by 1) d on d.destination = t.name
      where ${any} or store or d.destination is not null order by 1`,
  );
}

export function hasDiverged(on: Session, destination: string): Promise<boolean> {
  return on.finds(
    db
      .selectFrom('stores')
      .select('losses')
      .where('destination', '=', destination)
      .where('losses', '>', 0),
  );
}

/** The highest version of the key that a store may have, and that the outbox cannot send it again. */
export async function lastGone(
  outbox: OutboxStore,
  key: string,
  destination?: string,
): Promise<string | undefined> {
  const gone = await byIndex(outbox).first(
    sql<{ version: string }>`select version from (
        select key_version - 1 as version, lag(key_version, 1, 0::bigint) over (order by key_version) as before from (
          select key_version from @schema@.events e where key = ${key} and not exists (
            select from @schema@.destinations t
            where t.name = ${destination} and t.created_at > e.recorded_at and exists (select from @schema@.audit where action = 'remove')
              and not exists (select from @schema@.deliveries where event_seq = e.seq and destination = t.name))
          union all
          select coalesce((select version from @schema@.keys where key = ${key}), 0) + lift + 1 from @schema@.identity
        ) versions) gaps
      where version > before order by version desc limit 1`,
  );
  return gone?.version;
}

/** Resets the events that the key has had since its erasure. */
export async function sendNewerAgain(
  operator: Operator,
  destination: string,
  key: string,
): Promise<void> {
  await audited(operator)((trx) =>
    trx.rows(
      sql`update @schema@.deliveries set processed = false
        where destination = ${destination} and skipped_at is null and event_seq = any (array(
          select seq from @schema@.events where key = ${key} and origin is distinct from 'erasure'))`,
    ),
  );
}

/** Whether the newest event of the key that the destination was ever owed is a snapshot. */
export async function isLiveFor(
  outbox: OutboxStore,
  destination: string,
  key: string,
): Promise<boolean> {
  const [tombstone] = await byIndex(outbox).column<boolean>(
    sql`select x.tombstone ${takenBy(destination, sql.val(key))} order by x.key_version desc limit 1`,
  );
  return tombstone === false;
}
