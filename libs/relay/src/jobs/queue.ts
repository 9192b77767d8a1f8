import { setTimeout as sleep } from 'node:timers/promises';
import { Logger as QueueLogger, runMigrations } from 'graphile-worker';
import type { Pool } from 'pg';
import { openPool, type OwnedPool } from '#clients/postgres';
import { describeError, jobSchema, type Logger } from '#core';
import type { Session } from '#store';
import { grantJobQueue } from '#store/delivering';
import { announceNothing, failAtOnce, keepingExitCode } from './guest.js';

const INSTALL_ATTEMPTS = 3;

/** What every runner needs, to live in someone else's process and behind a pooler. */
export const RUNNER_OPTIONS = {
  noHandleSignals: true,
  noPreparedStatements: true,
  // Unbatched, a connection error while a job is being finished is an unhandled rejection.
  preset: { worker: { completeJobBatchDelay: 0, failJobBatchDelay: 0 } },
};

function openQueuePool(url: string, max: number): OwnedPool {
  const connections = openPool(url, { max, query_timeout: 8000 });
  announceNothing(connections.pool);
  return connections;
}

export function openRunnerPool(url: string, max: number): OwnedPool {
  const connections = openQueuePool(url, max);
  failAtOnce(connections.pool);
  return connections;
}

/** The relay reports what matters itself, so graphile-worker's own lines are for debugging. */
export function queueLogger(logger: Logger): QueueLogger {
  return new QueueLogger(() => (_level, message) => {
    logger.debug({ detail: describeError(message) }, 'job queue');
  });
}

/** Creates or upgrades the job queue's schema, and grants it. If that is up to date, it only reads. */
export async function installQueue(url: string, outbox: Session, logger: Logger): Promise<void> {
  const { schema } = outbox;
  const connections = openQueuePool(url, 1);
  try {
    const found = await connections.pool.query('select from pg_namespace where nspname = $1', [
      jobSchema(schema),
    ]);
    for (let attempt = 1; ; attempt++) {
      try {
        await keepingExitCode(() =>
          runMigrations({
            pgPool: connections.pool,
            schema: jobSchema(schema),
            logger: queueLogger(logger),
          }),
        );
        break;
      } catch (error) {
        // It allows for one other process that installs at the same moment, but not for several.
        if (attempt === INSTALL_ATTEMPTS) throw error;
        await sleep(100 + Math.random() * 400);
      }
    }
    // Default privileges may have opened the new schema to everyone.
    if (found.rowCount === 0) await closeSchema(connections.pool, schema);
    await grantJobQueue(outbox);
  } finally {
    await connections.close();
  }
}

async function closeSchema(pool: Pool, schema: string): Promise<void> {
  const { rows } = await pool.query<{ role: string }>(
    `select distinct case when grantee = 0 then 'public' else grantee::regrole::text end as role
     from pg_default_acl, aclexplode(defaclacl)
     where defaclobjtype = 'n' and defaclrole = quote_ident(current_user)::regrole and grantee <> defaclrole`,
  );
  for (const { role } of rows)
    await pool.query(`revoke all on schema "${jobSchema(schema)}" from ${role}`);
}
