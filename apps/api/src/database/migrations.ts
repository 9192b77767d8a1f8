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
};
