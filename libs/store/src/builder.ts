// Statements are built here and run by a `Session`, which puts its schema in place of @schema@, as the migrator does in db/.
import {
  type AliasedRawBuilder,
  type CompiledQuery,
  DummyDriver,
  Kysely,
  PostgresAdapter,
  PostgresIntrospector,
  PostgresQueryCompiler,
  type RawBuilder,
  sql,
} from 'kysely';
import { plainArray } from '#clients/postgres';
import type { Tables } from './tables.js';

export const db: Kysely<Tables> = new Kysely<Tables>({
  dialect: {
    createAdapter: () => new PostgresAdapter(),
    createDriver: () => new DummyDriver(),
    createIntrospector: (own) => new PostgresIntrospector(own),
    createQueryCompiler: () => new PostgresQueryCompiler(),
  },
}).withSchema('@schema@');

/** From the query builder, or from the `sql` tag. */
export interface Statement<Row> {
  compile(builder: Kysely<Tables>): CompiledQuery<Row>;
}

export type Sql = RawBuilder<unknown>;

export const NOTHING: Sql = sql``;

/** `quoted` is the schema as SQL names it. Values are parameters, so the text is all ours. */
export function compile(statement: Statement<unknown>, quoted: string): [string, unknown[]] {
  const { sql: text, parameters } = statement.compile(db);
  return [text.replace(/"@schema@"|@schema@/g, quoted), [...parameters]];
}

/** A column of `bigint` as a number. */
export function numberOf<Name extends string, Value = number>(
  column: Name,
): AliasedRawBuilder<Value, Name> {
  return sql<Value>`${sql.ref(column)}::float8`.as(column);
}

/** A column of `text[]` as a list. */
export function listOf<Item extends string = string>(column: string): RawBuilder<Item[]> {
  return sql`to_json(${sql.ref(column)})`;
}

/** A time in ISO 8601, with all of its digits. */
export function iso<Value = string | null>(column: string): RawBuilder<Value> {
  return sql`@schema@.iso(${sql.ref(column)})`;
}

/** A time as seconds since 1970, or an interval as seconds. */
export function secondsOf<Value = number>(column: string): RawBuilder<Value> {
  return sql`date_part('epoch', ${sql.ref(column)})`;
}

export function interval(ms: number | null): Sql {
  return sql`${ms}::float8 * interval '1 ms'`;
}

/** The fields of a `StoredEvent` but its payload, from a row of `events`. */
export function envelopeOf(row: string): Sql {
  const e = sql.ref(row);
  return sql`${e}.seq::text as seq, ${e}.id::text as id, ${e}.type, ${e}.schema_version as "schemaVersion", ${e}.key,
    ${e}.key_version::text as "keyVersion", ${e}.metadata::text as "metadataJson", ${e}.tombstone, ${e}.origin,
    @schema@.iso(${e}.occurred_at) as "occurredAt", @schema@.iso(${e}.recorded_at) as "recordedAt"`;
}

export const NEWEST_SEQ: RawBuilder<string> = sql`(select coalesce(max(seq), 0) from @schema@.events)`;

export function isAmong(seqs: readonly string[]): RawBuilder<boolean> {
  return sql`seq = any (${plainArray(seqs)})`;
}
