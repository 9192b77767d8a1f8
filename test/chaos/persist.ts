import { setTimeout as sleep } from 'node:timers/promises';

/** Tries until the database is back. */
export async function persist(work) {
  for (const giveUpAt = performance.now() + 180_000; ; await sleep(200)) {
    try {
      return await work();
    } catch (error) {
      if (performance.now() > giveUpAt) throw error;
    }
  }
}

/** Waits for a condition that another fault may keep from coming. */
export async function waitAtMost(ms, condition) {
  for (const giveUpAt = performance.now() + ms; ; await sleep(100)) {
    if (await condition()) return true;
    if (performance.now() > giveUpAt) return false;
  }
}
