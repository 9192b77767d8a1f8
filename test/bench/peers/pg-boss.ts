// pg-boss: one job per event, fetched, copied and completed in batches. It keeps no order by key.
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import PgBoss from 'pg-boss';
import { copy } from '../job.js';

const QUEUE = 'copy';
// Every fetch sorts the whole backlog, so few large batches beat many small ones.
const BATCH_SIZE = 5000;
// One loop's batch is copied while another's is fetched or completed.
const LOOPS = 2;
const IDLE_MS = 50;

function open(connectionString) {
  // The job has no use for cron, and maintenance would only take time from it.
  return new PgBoss({ connectionString, schedule: false, supervise: false }).start();
}

async function withBoss(sourceUrl, use) {
  const boss = await open(sourceUrl);
  try {
    await use(boss);
  } finally {
    await boss.stop({ graceful: false });
  }
}

export async function setUp(sourceUrl) {
  await withBoss(sourceUrl, (boss) => boss.createQueue(QUEUE));
}

export async function load(sourceUrl, events) {
  await withBoss(sourceUrl, (boss) => boss.insert(events.map((data) => ({ name: QUEUE, data }))));
}

export async function start({ sourceUrl, targetUrl }) {
  const boss = await open(sourceUrl);
  const target = new pg.Pool({ connectionString: targetUrl, max: LOOPS });
  let stopping = false;

  // Not work(), which starts at most two batches a second however long the backlog is.
  async function loop() {
    while (!stopping) {
      // No job has a priority, so the sort can leave it out.
      const jobs = await boss.fetch(QUEUE, { batchSize: BATCH_SIZE, priority: false });
      if (jobs.length === 0) {
        await sleep(IDLE_MS);
        continue;
      }
      const events = jobs.map((job) => job.data);
      const ids = jobs.map((job) => job.id);
      await copy(target, events);
      await boss.complete(QUEUE, ids);
    }
  }
  const loops = Promise.all(Array.from({ length: LOOPS }, loop));

  return async () => {
    stopping = true;
    await loops;
    await Promise.all([boss.stop({ graceful: false }), target.end()]);
  };
}
