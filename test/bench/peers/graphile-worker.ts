// Graphile Worker: one job per event, with its batching on. It keeps no order by key: that takes a
// named queue for each key, which its docs advise against.
import { Logger, makeWorkerUtils, run, runMigrations } from 'graphile-worker';
import pg from 'pg';
import { copy } from '../job.js';

const TASK = 'copy';
// With the pool and the local queue below, the setup of its own performance page.
const CONCURRENCY = 24;

// A line for every finished job would cost time.
const logger = new Logger(() => (level, message) => {
  if (level === 'error' || level === 'warning') console.error(message);
});

export async function setUp(sourceUrl) {
  await runMigrations({ connectionString: sourceUrl, logger });
}

export async function load(sourceUrl, events) {
  const utils = await makeWorkerUtils({ connectionString: sourceUrl, logger });
  try {
    await utils.addJobs(events.map((payload) => ({ identifier: TASK, payload })));
  } finally {
    await utils.release();
  }
}

export async function append(client, event) {
  await client.query({
    name: 'add_job',
    text: 'select from graphile_worker.add_job($1, $2)',
    values: [TASK, JSON.stringify(event)],
  });
}

export async function start({ sourceUrl, targetUrl }) {
  const target = new pg.Pool({ connectionString: targetUrl, max: CONCURRENCY });
  const runner = await run({
    logger,
    noHandleSignals: true,
    parsedCronItems: [],
    taskList: {
      async [TASK](event) {
        await copy(target, [event]);
      },
    },
    preset: {
      worker: {
        connectionString: sourceUrl,
        concurrentJobs: CONCURRENCY,
        maxPoolSize: CONCURRENCY + 1,
        // One query locks many jobs. There is no refetchDelay, which would add latency.
        localQueue: { size: 500 },
        // One query deletes many jobs. The wait comes after the copy, so it adds no latency.
        completeJobBatchDelay: 250,
        failJobBatchDelay: 250,
      },
    },
  });

  return async () => {
    await runner.stop();
    await target.end();
  };
}
