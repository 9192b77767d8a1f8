import { sql } from 'kysely';
import { jobSchema } from '#core';
import { type Check, figure, type Gap, MIGRATE, type Problem } from './check.js';

const NEARLY_USED = 0.75;

/** graphile-worker 0.17 spends a value of an int4 sequence on every job. */
export const checkJobQueue: Check = async ({ on, config }) => {
  const jobs = jobSchema(config.schema);
  const sequences = await on.rows(
    sql<{
      name: string;
      readable: boolean;
      used: number | null;
    }>`select sequencename as name, last_value::float8 / max_value as used, has_sequence_privilege(c.oid, 'select, usage') as readable
     from pg_sequences join pg_class c on relname = sequencename and relnamespace = to_regnamespace(${jobs}::text)
     where schemaname = ${jobs} order by 1`,
  );
  if (sequences.length === 0) {
    return [{ cause: `The job queue is not installed in the schema "${jobs}".`, remedy: MIGRATE }];
  }

  const results: (Problem | Gap)[] = sequences
    .filter(({ used }) => (used ?? 0) >= NEARLY_USED)
    .map(({ name, used }) => ({
      cause: `${jobs}.${name} has used ${figure((used ?? 0) * 100)}% of its values. When they run out, no relay can start a job.`,
      remedy: `The job queue holds no events, so you can safely install it again. Stop the relays, run "drop schema ${jobs} cascade", and then run "ferrybox migrate".`,
    }));
  if (sequences.some(({ readable }) => !readable)) {
    results.push({
      reason: `This role may not read the sequences of "${jobs}". As the schema's owner, call grant_viewer for this role again.`,
    });
  }
  return results;
};
