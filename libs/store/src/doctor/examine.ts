import { sql } from 'kysely';
import { Unreachable } from '#clients/postgres';
import { codeOf, describeError, FerryboxError } from '#core';
import type { Config } from '#core/config';
import { LOCK_TIMEOUT, PATIENT } from '../operating/chunks.js';
import type { OutboxStore } from '../session.js';
import { type Check, type Gap, type Patient, type Problem, problemOf } from './check.js';
import { checkConfiguration, checkPaths, checkRelays, checkRenames } from './destinations.js';
import { checkDrift } from './drift.js';
import { checkGrants } from './grants.js';
import { checkJobQueue } from './job-queue.js';
import { checkSettings } from './settings.js';
import { checkCaptures, checkStores } from './stores.js';
import { checkTransactions } from './transactions.js';
import { checkVacuum } from './vacuum.js';

const OF_OUTBOX = {
  drift: checkDrift,
  grants: checkGrants,
  configuration: checkConfiguration,
  paths: checkPaths,
  relays: checkRelays,
  renames: checkRenames,
  stores: checkStores,
  captures: checkCaptures,
  jobs: checkJobQueue,
  vacuum: checkVacuum,
};
const CHECKS = { ...OF_OUTBOX, transactions: checkTransactions, settings: checkSettings };

// Spelled out, so that the public type does not take in what a check works with.
export const CHECK_NAMES = [
  'migrations',
  'drift',
  'grants',
  'configuration',
  'paths',
  'relays',
  'renames',
  'stores',
  'captures',
  'jobs',
  'vacuum',
  'transactions',
  'settings',
] as const;
/** The name of one check of `Admin.doctor()`. */
export type CheckName = (typeof CHECK_NAMES)[number];

/** The result of `Admin.doctor()`. */
export interface DoctorReport {
  readonly findings: readonly (Problem & { readonly check: CheckName })[];
  /** The checks that could not be made, or only in part. */
  readonly unchecked: readonly (Gap & { readonly check: CheckName })[];
  /** The checks that were made in full and found nothing. */
  readonly passed: readonly CheckName[];
}

const NOT_PERMITTED = '42501';

/** It only reads, and does what it can with a schema that other operations refuse. */
export async function examine(
  outbox: OutboxStore,
  config: Config,
  skip: readonly CheckName[],
  oldAfterMs: number,
): Promise<DoctorReport> {
  const patient = { config, oldAfterMs };
  const history = await checkMigrations(outbox);

  const results: ((Problem | Gap) & { check: CheckName })[] = [];
  for (const check of CHECK_NAMES) {
    let found: (Problem | Gap)[];
    if (skip.includes(check)) found = [{ reason: 'It was skipped.' }];
    else if (check === 'migrations') found = history;
    else if (check in OF_OUTBOX && history.some((result) => 'cause' in result))
      found = [{ reason: 'This check needs a schema that this Ferrybox can read.' }];
    else found = await run(outbox, CHECKS[check], patient);
    results.push(...found.map((result) => ({ check, ...result })));
  }
  return {
    findings: results.filter((result) => 'cause' in result),
    unchecked: results.filter((result) => 'reason' in result),
    passed: CHECK_NAMES.filter((name) => !results.some(({ check }) => check === name)),
  };
}

async function checkMigrations(outbox: OutboxStore): Promise<(Problem | Gap)[]> {
  const name = outbox.schema;
  try {
    await outbox.check();
    return [];
  } catch (error) {
    if (error instanceof Unreachable) throw error;
    if (error instanceof FerryboxError) return [problemOf(error.message)];
    const cause = `The schema "${name}" cannot be read: ${describeError(error)}.`;
    const remedy =
      codeOf(error) === NOT_PERMITTED
        ? `As the schema's owner, run: select "${name}".grant_viewer('<role>').`
        : 'If a migration is under way, wait for it. Otherwise restore the tables migrations and identity from a backup.';
    return [{ cause, remedy }];
  }
}

async function run(
  outbox: OutboxStore,
  check: Check,
  patient: Omit<Patient, 'on'>,
): Promise<(Problem | Gap)[]> {
  try {
    return await outbox.transaction(async (on) => {
      await on.rows(
        sql`set transaction read only; set local lock_timeout = '2s'; set local jit = off; set local search_path = pg_catalog`,
      );
      return check({ ...patient, on });
    }, PATIENT);
  } catch (error) {
    if (error instanceof Unreachable) throw error;
    if (codeOf(error) !== LOCK_TIMEOUT) return [{ reason: `It failed: ${describeError(error)}.` }];
    return [
      {
        reason:
          'A table is locked, for example by a migration or VACUUM FULL. Run "ferrybox doctor" again when that has finished.',
      },
    ];
  }
}
