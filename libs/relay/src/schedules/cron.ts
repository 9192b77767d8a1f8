import { describeError, pause, Trouble } from '#core';
import { type OnTick, type Schedule, tickUntilError } from '../jobs/graphile.js';
import type { Source } from '../source.js';

const RESTART_PAUSE_MS = 1000;

/** Runs the cron until the relay stops. After an error a new one starts, and makes up for what was missed. */
export async function runCron(source: Source, crontab: Schedule[], onTick: OnTick): Promise<void> {
  const { logger, stopping } = source;
  const trouble = new Trouble(logger, 'warn', 'cron will be restarted');
  for (;;) {
    const error = await tickUntilError(source, crontab, onTick).catch((cause: unknown) => cause);
    if (!stopping.aborted) trouble.report({ error: describeError(error) });
    await pause(RESTART_PAUSE_MS, stopping);
    if (stopping.aborted) return;
  }
}
