import { z } from 'zod';
import type { Config } from '#core/config/config.js';
import { duration, durationMs } from '#core/config/schedule.js';
import { type Database, Unreachable } from '#core/database/database.js';
import { describeError } from '#core/describe-error.js';
import { codeOf, FerryboxError } from '#core/errors.js';
import { checkSchema } from '#core/schema/history.js';
import { LOCK_TIMEOUT, PATIENT } from '../chunks.js';
import { parseRequest } from '../request.js';
import { checkCaptures } from './captures.js';
import { type Check, type Gap, type Patient, type Problem, problemOf } from './check.js';
import { checkConfiguration, checkRelays, checkRenames } from './destinations.js';
import { checkDrift } from './drift.js';
import { checkGrants } from './grants.js';
import { checkJobQueue } from './job-queue.js';
import { checkSettings } from './settings.js';
import { checkStores } from './stores.js';
import { checkTransactions } from './transactions.js';
import { checkVacuum } from './vacuum.js';

const OF_OUTBOX = {
  drift: checkDrift,
  grants: checkGrants,
  configuration: checkConfiguration,
  relays: checkRelays,
  renames: checkRenames,
  stores: checkStores,
  captures: checkCaptures,
  jobs: checkJobQueue,
  vacuum: checkVacuum,
};
const CHECKS = { ...OF_OUTBOX, transactions: checkTransactions, settings: checkSettings };

export type CheckName = 'migrations' | keyof typeof CHECKS;
export const CHECK_NAMES = ['migrations', ...Object.keys(CHECKS)] as CheckName[];

export interface DoctorRequest {
  readonly skip?: readonly CheckName[];
  /** How long a transaction may be open, or a table wait for vacuum. Default `10m`. */
  readonly oldAfter?: string;
}

export interface DoctorReport {
  readonly findings: readonly (Problem & { readonly check: CheckName })[];
  /** The checks that could not be made, or only in part. */
  readonly unchecked: readonly (Gap & { readonly check: CheckName })[];
  /** The checks that were made in full and found nothing. */
  readonly passed: readonly CheckName[];
}

const schema = z.strictObject({
  skip: z.array(z.enum(CHECK_NAMES, `must be one of ${CHECK_NAMES.join(', ')}`)).default([]),
  oldAfter: duration.default('10m'),
});

const NOT_PERMITTED = '42501';

/** It only reads, and does what it can with a schema that other operations refuse. */
export async function examine(
  db: Database,
  config: Config,
  request: DoctorRequest,
): Promise<DoctorReport> {
  const { skip, oldAfter } = parseRequest(schema, request);
  const patient = { config, schema: `"${config.schema}"`, oldAfterMs: durationMs(oldAfter) ?? 0 };
  const history = await checkMigrations(db, config.schema);

  const results: ((Problem | Gap) & { check: CheckName })[] = [];
  for (const check of CHECK_NAMES) {
    let found: (Problem | Gap)[];
    if (skip.includes(check)) found = [{ reason: 'It was skipped.' }];
    else if (check === 'migrations') found = history;
    else if (check in OF_OUTBOX && history.some((result) => 'cause' in result))
      found = [{ reason: 'It needs a schema that this Ferrybox can read.' }];
    else found = await run(db, CHECKS[check], patient);
    results.push(...found.map((result) => ({ check, ...result })));
  }
  return {
    findings: results.filter((result) => 'cause' in result),
    unchecked: results.filter((result) => 'reason' in result),
    passed: CHECK_NAMES.filter((name) => !results.some(({ check }) => check === name)),
  };
}

async function checkMigrations(db: Database, name: string): Promise<(Problem | Gap)[]> {
  try {
    await checkSchema(db, name);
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
  db: Database,
  check: Check,
  patient: Omit<Patient, 'query'>,
): Promise<(Problem | Gap)[]> {
  try {
    return await db.transaction(async (query) => {
      await query(
        `set transaction read only; set local lock_timeout = '2s'; set local jit = off; set local search_path = pg_catalog`,
      );
      return check({ ...patient, query });
    }, PATIENT);
  } catch (error) {
    if (error instanceof Unreachable) throw error;
    if (codeOf(error) !== LOCK_TIMEOUT) return [{ reason: `It failed: ${describeError(error)}.` }];
    return [
      { reason: 'A table is locked, as by a migration or VACUUM FULL. Run this again after that.' },
    ];
  }
}
