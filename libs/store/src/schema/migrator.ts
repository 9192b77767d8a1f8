import { setTimeout as sleep } from 'node:timers/promises';
import type { Database, Query } from '#clients/postgres';
import { codeOf, FerryboxError } from '#core';
import { findPending } from './history.js';
import { buildIndexesAhead } from './indexes-ahead.js';
import { upgradeSql } from './migrations.js';
import { loadRelease, type Release } from './release.js';

// Writers queue behind a statement that waits for a table lock, so it gives up soon and tries again.
// Well under PostgreSQL's deadlock_timeout of 1 s, so that no writer is picked as a victim.
const LOCK_TIMEOUT_MS = 200;
const PAUSE_MS = 800;
const LOCK_TIMEOUT_OR_DEADLOCK = ['55P03', '40P01'];
const MIGRATION_TIMEOUT_MS = 3_600_000;

export interface MigratorOptions {
  readonly release?: Release;
  /** How long to keep trying for the locks. */
  readonly patienceMs?: number;
  /** The size of a table above which its new indexes are built while writers go on. */
  readonly largeBytes?: number;
}

/**
 * Applies the missing migrations and then the definitions, in one transaction. Returns the names of
 * the migrations, or `functions` if only the definitions had changed. Safe to race.
 */
export async function migrateSchema(
  db: Database,
  schema: string,
  { release = loadRelease(), patienceMs = 60_000, largeBytes = 16_000_000 }: MigratorOptions = {},
): Promise<string[]> {
  // Usually there is nothing to do, and finding that out must not have a migration's long deadline.
  const pending = await db.transaction((query) => findPending(query, schema, release));
  if (!pending.definitions) return [];
  await buildIndexesAhead(db, schema, pending.migrations, largeBytes, {
    timeoutMs: MIGRATION_TIMEOUT_MS,
  });

  const giveUpAt = performance.now() + patienceMs;
  for (;;) {
    try {
      return await db.transaction((query) => applyPending(query, schema, release), {
        timeoutMs: MIGRATION_TIMEOUT_MS,
      });
    } catch (cause) {
      if (!LOCK_TIMEOUT_OR_DEADLOCK.includes(codeOf(cause))) throw cause;
      if (performance.now() > giveUpAt) {
        throw new FerryboxError(
          'lock_timeout',
          `Schema "${schema}" was left as it is, because an open transaction keeps its tables locked. Find that transaction in pg_stat_activity, end it, and run "ferrybox migrate" again.`,
          { cause },
        );
      }
      await sleep(PAUSE_MS);
    }
  }
}

/** Makes the processes that change one outbox's set-up take turns, until the transaction ends. */
export async function takeTurn(
  query: (text: string, values: unknown[]) => Promise<unknown>,
  schema: string,
): Promise<void> {
  await query('select pg_advisory_xact_lock(hashtextextended($1, 0))', [`ferrybox ${schema}`]);
}

async function applyPending(query: Query, schema: string, release: Release): Promise<string[]> {
  await takeTurn(query, schema);
  await query(`set local lock_timeout = ${LOCK_TIMEOUT_MS}`);
  const { migrations, definitions } = await findPending(query, schema, release);
  if (!definitions) return [];

  await query(upgradeSql(release, schema, release.migrations.length - migrations.length));
  return migrations.length > 0 ? migrations.map(({ name }) => name) : ['functions'];
}
