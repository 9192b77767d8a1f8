import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, FerryboxError, quote } from '#core';

/** Below PostgreSQL's deadlock_timeout, so that it is the migration that gives way to a writer. */
export const LOCK_TIMEOUT_MS = 300;

/** Frees the records of a process that froze. It is longer than any call to the monolith may take. */
export const UNLESS_FROZEN = "set local idle_in_transaction_session_timeout = '20s'";

const PATIENCE = { ms: 30_000, pauseMs: 500 };

export const isBusy = (error: unknown): boolean =>
  (Object(error) as Error).name === 'LegacyBusy' || ['55P03', '40P01'].includes(codeOf(error));

/** Tries `work` again while it meets a lock. When its time is up, it throws the last such error. */
export async function patiently<T>(
  { ms, pauseMs }: typeof PATIENCE,
  work: () => Promise<T>,
  meetsLock: (error: unknown) => unknown,
): Promise<T> {
  for (const giveUpAt = performance.now() + ms; ;) {
    try {
      return await work();
    } catch (error) {
      if (!meetsLock(error) || performance.now() > giveUpAt) throw error;
    }
    await sleep(pauseMs);
  }
}

/** Writers queue behind whoever waits for a table's lock, so `work` waits briefly and is tried again. */
export function briefly<T>(table: string, work: () => Promise<T>): Promise<T> {
  return patiently(PATIENCE, work, isBusy).catch((cause: unknown) => {
    if (!isBusy(cause)) throw cause;
    const message = `A transaction has kept ${quote(table)} locked for ${PATIENCE.ms / 1000} seconds. End it, and try again.`;
    throw new FerryboxError('lock_timeout', message, { cause });
  });
}
