import { type Migration, sql } from 'kysely';

/** The shop's own tables. The outbox has its migrations, which `ferrybox migrate` applies. */
export const migrations: Record<string, Migration> = {
  '001_shop': {
    async up(db) {
      await sql`
        create table customers (
          id uuid primary key,
          name text not null,
          email text not null
        );
        create table orders (
          id uuid primary key,
          customer_id uuid not null references customers,
          status text not null,
          lines jsonb not null
        );
        create index on orders (customer_id);
        create table idempotency_keys (
          key text primary key,
          fingerprint text not null,
          response text,
          created_at timestamptz not null default now()
        )`.execute(db);
    },
  },
  '002_read_models': {
    async up(db) {
      await sql`
        create table search_names (customer_id uuid primary key, name text not null);
        create table search_orders (
          id uuid primary key,
          customer_id uuid not null,
          customer_name text not null,
          status text not null,
          skus text not null,
          document tsvector not null generated always as (
            to_tsvector('english', customer_name || ' ' || status || ' ' || skus)) stored
        );
        create index on search_orders (customer_id);
        create index on search_orders using gin (document);
        create table revenue_orders (id uuid primary key, day date not null, total bigint not null);
        create table revenue_days (day date primary key, orders integer not null, total bigint not null)`.execute(
        db,
      );
    },
  },
  '003_flags': {
    async up(db) {
      await sql`create table flags (name text primary key, percent integer not null)`.execute(db);
    },
  },
};
