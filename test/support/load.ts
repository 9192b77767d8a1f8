import { defer } from './cleanup.js';
import { range, sleep } from './wait.js';

/** Appends to twenty keys from several connections until stopped. */
export function keepWriting(db, { writers = 3, pauseMs = 5 } = {}) {
  let stopped = false;
  const load = {
    acknowledged: [],
    errors: [],
    longestMs: 0,
    stop: async () => void ((stopped = true), await done),
  };
  const done = Promise.all(
    range(writers).map(async (writer) => {
      for (let n = writer; !stopped; n += writers) {
        const startedAt = performance.now();
        await db.append(`live${n % 20}`).then(
          (id) => load.acknowledged.push(id),
          (error) => load.errors.push(error),
        );
        load.longestMs = Math.max(load.longestMs, performance.now() - startedAt);
        await sleep(pauseMs);
      }
    }),
  );
  defer(load.stop);
  return load;
}

/** Checks that a webhook got every event of the outbox, and each key's first in order. */
export async function expectAllInOrder(db, hook) {
  const seen = new Set();
  const newest = new Map();
  for (const { event } of hook.requests) {
    if (seen.has(event.id)) continue;
    seen.add(event.id);
    if (event.subject === undefined) continue;
    expect(`${event.subject}@${event.keyversion}`).toBe(
      `${event.subject}@${(newest.get(event.subject) ?? 0) + 1}`,
    );
    newest.set(event.subject, Number(event.keyversion));
  }
  expect([...seen].sort()).toEqual(await db.column('select id from outbox.events order by id'));
}

/** The promise that delivery resumes within ten seconds. */
export const RECOVERY_MS = 10_000;
