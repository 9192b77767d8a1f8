import { setTimeout as sleep } from 'node:timers/promises';
import { Logger as QueueLogger, runMigrations } from 'graphile-worker';
import type { Pool, PoolClient } from 'pg';
import { openPool, type OwnedPool } from '#core/database/pool.js';
import { describeError } from '#core/describe-error.js';
import type { Logger } from '#core/logger.js';
import { jobSchema } from '#core/schema/name.js';

const INSTALL_ATTEMPTS = 3;

/** What every runner needs, to live in someone else's process and behind a pooler. */
export const RUNNER_OPTIONS = {
  noHandleSignals: true,
  noPreparedStatements: true,
  // Unbatched, a connection error while a job is being finished is an unhandled rejection.
  preset: { worker: { completeJobBatchDelay: 0, failJobBatchDelay: 0 } },
};

export function openQueuePool(url: string, max: number): OwnedPool {
  return openPool(url, { max, query_timeout: 8000 });
}

/** The relay reports what matters itself, so graphile-worker's own lines are for debugging. */
export function queueLogger(logger: Logger): QueueLogger {
  return new QueueLogger(() => (_level, message) => {
    logger.debug({ detail: describeError(message) }, 'job queue');
  });
}

/** Creates or upgrades the job queue's schema, and grants it. If that is up to date, it only reads. */
export async function installQueue(url: string, schema: string, logger: Logger): Promise<void> {
  const connections = openQueuePool(url, 1);
  try {
    const { rowCount } = await connections.pool.query(
      'select from pg_tables where schemaname = $1 and tablename = $2',
      [jobSchema(schema), '_private_jobs'],
    );
    if (rowCount === 0) await silenceAnnouncements(connections.pool);

    for (let attempt = 1; ; attempt++) {
      try {
        await runMigrations({
          pgPool: connections.pool,
          schema: jobSchema(schema),
          logger: queueLogger(logger),
        });
        break;
      } catch (error) {
        // It allows for one other process that installs at the same moment, but not for several.
        if (attempt === INSTALL_ATTEMPTS) throw error;
        await sleep(100 + Math.random() * 400);
      }
    }
    await connections.pool.query(`select "${schema}".grant_job_queue()`);
  } finally {
    await connections.close();
  }
}

/**
 * graphile-worker announces each breaking migration to the whole database, and every runner that
 * hears it stops, whatever its schema. A first install concerns none of them, and must not stop
 * the application's own.
 */
async function silenceAnnouncements(pool: Pool): Promise<void> {
  const silence = (client: PoolClient): void => {
    const query = client.query.bind(client) as (...args: unknown[]) => unknown;
    Object.assign(client, {
      query: (...args: unknown[]) =>
        Array.isArray(args[1]) && args[1][0] === 'worker:migrate'
          ? query('select')
          : query(...args),
    });
  };
  const client = await pool.connect();
  silence(client);
  client.release();
  pool.on('connect', silence);
}
