import { setTimeout as sleep } from 'node:timers/promises';

export { sleep };

/** Repeats an assertion until it holds, and fails with its last error if it never does. */
export async function eventually(assertion, timeoutMs = 30_000) {
  const giveUpAt = performance.now() + timeoutMs;
  for (let pause = 10; ; pause = Math.min(pause * 1.5, 100)) {
    try {
      return await assertion();
    } catch (error) {
      if (performance.now() > giveUpAt) throw error;
      await sleep(pause);
    }
  }
}

/** A promise that the test opens by hand. */
export function gate() {
  let open;
  const opened = new Promise((resolve) => (open = resolve));
  return { opened, open };
}

export const range = (count, first = 1) =>
  Array.from({ length: count }, (_, index) => first + index);
