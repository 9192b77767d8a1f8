import { sql } from 'kysely';
import type { NewEvent } from '#core/events';
import type { StoredEvent } from '#core/sink';
import type { Transaction } from '#core/writer';
import { envelopeOf } from '../builder.js';
import { integerOf, isTrue, Session, sessionIn } from '../session.js';

/** What the outbox has of some keys, as a transaction of the application's sees it. */
export class KeyHistory {
  readonly #on: Session;

  constructor(trx: Transaction, schema: string) {
    this.#on = sessionIn(trx, schema);
  }

  /** Those of the events that say something else than the newest of their key does. */
  async onlyNews(events: readonly NewEvent[]): Promise<NewEvent[]> {
    const given = (field: keyof NewEvent): unknown[] => events.map((event) => event[field]);
    const repeats = await this.#on.column(sql`select given.key
       from unnest(${given('key')}::text[], ${given('payloadJson')}::jsonb[], ${given('tombstone')}::boolean[]) given (key, payload, tombstone), lateral (
         select payload, tombstone from @schema@.events
         where key = given.key collate "C" order by key_version desc limit 1) newest
       where newest.tombstone = given.tombstone and (given.tombstone or newest.payload = given.payload)`);
    const keys = new Set<string | null>(repeats);
    return events.filter(({ key }) => !keys.has(key));
  }

  /** For each key, a version that none of its events is above and all that follow will be. */
  versionsOf(keys: readonly string[]): Promise<string[]> {
    // The planner takes `identity` for a large table, and would compile a join with it on every call.
    return this.#on
      .column(sql`select (coalesce((select version from @schema@.keys where key = given.key collate "C"), 0)
         + (select lift from @schema@.identity))::text as version
       from unnest(${keys}::text[]) with ordinality given (key, place) order by place`);
  }

  /** For each key, whether it has no event of these types at that version. One that was pruned counts as there. */
  async lacksVersions(
    keys: readonly string[],
    versions: readonly bigint[],
    types: readonly string[],
  ): Promise<boolean[]> {
    const highest = await this.versionsOf(keys);
    const others = await this.#on
      .column(sql`select given.key from unnest(${keys}::text[], ${versions.map(String)}::bigint[]) given (key, version), lateral (
         select from @schema@.events
         where key = given.key collate "C" and key_version = given.version and type <> all (${types}) limit 1) e`);
    const reused = new Set(others);
    return keys.map(
      (key, at) => reused.has(key) || BigInt(highest[at] ?? 0) < (versions[at] ?? 0n),
    );
  }

  /** The newest event of these types that each key has, unless that came from the monolith or was erased. */
  async newestOwn(keys: readonly string[], types: readonly string[]): Promise<StoredEvent[]> {
    const events = await this.#on.rows(
      sql<StoredEvent>`select ${envelopeOf('e')}, payload::text as "payloadJson"
       from unnest(${keys}::text[]) given (key), lateral (
         select * from @schema@.events
         where key = given.key collate "C" and type = any (${types}) order by key_version desc limit 1) e
       where coalesce(origin, '') not in ('import', 'erasure')`,
    );
    return events.map((event) => ({
      ...event,
      schemaVersion: integerOf(event.schemaVersion),
      tombstone: isTrue(event.tombstone),
    }));
  }

  /** For each key, whether its newest event of these types is a snapshot. False if it has none left. */
  async areLive(keys: readonly string[], types: readonly string[]): Promise<boolean[]> {
    const rows = await this.#on
      .column<unknown>(sql`select (select not tombstone from @schema@.events
         where key = given.key collate "C" and type = any (${types}) order by key_version desc limit 1)
       from unnest(${keys}::text[]) with ordinality given (key, place) order by place`);
    return rows.map(isTrue);
  }

  /** Those of the keys whose newest event is a tombstone. */
  async deletedAmong(keys: readonly string[]): Promise<Set<string>> {
    const rows = await this.#on.column(sql`select given.key from unnest(${keys}::text[]) given (key)
       where (select tombstone from @schema@.events where key = given.key collate "C" order by key_version desc limit 1)`);
    return new Set(rows);
  }

  /** Those of the keys that have no event of these types left, if such events were pruned before any bridge took them. */
  async prunedUnbridged(keys: readonly string[], types: readonly string[]): Promise<Set<string>> {
    const rows = await this.#on.column(sql`select given.key from unnest(${keys}::text[]) given (key)
       where exists (select from @schema@.pruned p where type = any (${types}) and not exists (
           select from @schema@.destinations d
           where d.types::text[] @> ${types} and not d.imports and d.created_at <= p.last_occurred_at))
         and not exists (select from @schema@.events where key = given.key collate "C" and type = any (${types}) offset 0)`);
    return new Set(rows);
  }
}
