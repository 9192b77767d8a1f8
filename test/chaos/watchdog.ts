import { setTimeout as sleep } from 'node:timers/promises';
import { SETTLE_MS } from './faults.js';
import { RELAYS } from './world.js';

const STALL_MS = 1500;

/**
 * Notes each time that a durable commit on the source takes long: the disk, the cores or this
 * process, which carries every link, stood still. To the relays that is a freeze like a planned one.
 */
export async function watchForStalls(pool) {
  await pool.query('create table heartbeats ()');
  const stalls = [];
  let stopped = false;
  const done = (async () => {
    while (!stopped) {
      const startedAt = Date.now();
      await sleep(100);
      const committed = await pool.query('insert into heartbeats default values').catch(() => {});
      if (committed && Date.now() - startedAt > STALL_MS)
        stalls.push({
          kind: 'unplanned stall',
          hits: RELAYS,
          startedAt,
          feltUntil: Date.now() + SETTLE_MS,
        });
    }
  })();
  return async () => ((stopped = true), await done, stalls);
}
