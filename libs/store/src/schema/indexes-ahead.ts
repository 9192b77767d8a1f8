// A migration keeps writers waiting, so it must not read a large table. One that makes the index `x` can
// take over `x_ahead` instead, if that is there. Those are built here, concurrently and beforehand.
import { setTimeout as sleep } from 'node:timers/promises';
import { type CallOptions, type Database, only } from '#clients/postgres';
import { codeOf, describeError, FerryboxError } from '#core';
import type { Migration } from './release.js';

const CREATE_INDEX = /create index (\w+) on @schema@\.(\w+) ([^;]+);/g;
const PAUSE_MS = 500;
// What two migrators that begin at once do to each other: a deadlock, or a name that is taken.
const RACED = ['40P01', '42P07', '23505'];

const STATE = `select case
    when coalesce(pg_relation_size(to_regclass($1)), 0) <= $4 or to_regclass($2) is not null
      or exists (select from pg_index where indexrelid = to_regclass($3) and indisvalid) then 'ready'
    when exists (
      select from pg_stat_progress_create_index
      where datname = current_database() and (relid = to_regclass($1)) is not false) then 'building'
    when to_regclass($3) is not null then 'interrupted'
    else 'missing' end as state`;

/** Safe to race and to interrupt. It leaves tables of up to `largeBytes` to the migrations. */
export async function buildIndexesAhead(
  db: Database,
  schema: string,
  migrations: readonly Migration[],
  largeBytes: number,
  limits: CallOptions,
): Promise<void> {
  const indexes = migrations.flatMap(({ sql }) =>
    [...sql.matchAll(CREATE_INDEX)].filter(([, name]) => sql.includes(`${name}_ahead`)),
  );
  for (const [, name, table, definition = ''] of indexes) {
    const names = [table, name, `${name}_ahead`].map((one) => `"${schema}".${one}`);
    const steps: Record<string, string> = {
      interrupted: `drop index concurrently if exists ${names[2]}`,
      missing: `create index concurrently ${name}_ahead on ${names[0]} ${definition.replace(/\s+/g, ' ')}`,
    };
    for (;;) {
      const { state } = only(await db.query<{ state: string }>(STATE, [...names, largeBytes]));
      if (state === 'ready') break;
      const step = steps[state];
      if (!step || !(await attempt(db, step, limits))) await sleep(PAUSE_MS * (1 + Math.random()));
    }
  }
}

async function attempt(db: Database, statement: string, limits: CallOptions): Promise<boolean> {
  try {
    await db.outsideTransaction(statement, limits);
    return true;
  } catch (cause) {
    if (RACED.includes(codeOf(cause))) return false;
    // The role's own statement_timeout or lock_timeout, which only a transaction could lift.
    if (!['57014', '55P03'].includes(codeOf(cause))) throw cause;
    throw new FerryboxError(
      'lock_timeout',
      `An index could not be built ahead of the migration: ${describeError(cause)}. Run "ferrybox migrate" as a role without a statement_timeout or a lock_timeout.`,
      { cause },
    );
  }
}
