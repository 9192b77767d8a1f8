import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, FerryboxError, quote } from '#core';

/** Below PostgreSQL's deadlock_timeout, so that it is the migration that gives way to a writer. */
export const LOCK_TIMEOUT_MS = 300;

/** Frees the records of a process that froze. It is longer than any call to the monolith may take. */
export const UNLESS_FROZEN = "set local idle_in_transaction_session_timeout = '20s'";

const PAUSE_MS = 500;
const PATIENCE_MS = 30_000;

export const isBusy = (error: unknown): boolean =>
  (Object(error) as Error).name === 'LegacyBusy' || ['55P03', '40P01'].includes(codeOf(error));

/** Writers queue behind whoever waits for a table's lock, so `work` waits briefly and is tried again. */
export async function briefly<T>(table: string, work: () => Promise<T>): Promise<T> {
  const giveUpAt = performance.now() + PATIENCE_MS;
  for (;;) {
    try {
      return await work();
    } catch (cause) {
      if (!isBusy(cause)) throw cause;
      if (performance.now() > giveUpAt) {
        throw new FerryboxError(
          'lock_timeout',
          `A transaction has kept ${quote(table)} locked for ${PATIENCE_MS / 1000} seconds. End it, and try again.`,
          { cause },
        );
      }
    }
    await sleep(PAUSE_MS);
  }
}
