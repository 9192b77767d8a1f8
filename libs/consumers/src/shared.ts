/** For a request that a healthy broker answers at once. Past it, the connection counts as lost. */
export const ANSWER_MS = 5000;

/** How often a replica that stands by looks whether it is its turn. */
export const STANDBY_MS = 500;

/** The most messages that a consumer has fetched and not acknowledged. */
export const FETCH_SIZE = 100;

/** Repeats `signOfLife` while `work` goes on. */
export async function whileAlive<T>(
  work: Promise<T>,
  everyMs: number,
  signOfLife: () => unknown,
): Promise<T> {
  const timer = setInterval(() => {
    // The next request finds out if the connection is gone.
    new Promise((resolve) => resolve(signOfLife())).catch(() => undefined);
  }, everyMs);
  try {
    return await work;
  } finally {
    clearInterval(timer);
  }
}
