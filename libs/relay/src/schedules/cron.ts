import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Logger as QueueLogger, type ParsedCronItem, run, type Task } from 'graphile-worker';
import { describeError, jobSchema, Trouble, untilAborted, within } from '#core';
import { sourceUrl } from '#core/config';
import { keepingExitCode, runnerEvents } from '../jobs/guest.js';
import { openRunnerPool, RUNNER_OPTIONS } from '../jobs/queue.js';
import type { Source } from '../source.js';

// A tick waits for this only if its NOTIFY is missed, as it is behind a transaction pooler.
const POLL_MS = 5000;
const RESTART_PAUSE_MS = 1000;
const SHUTDOWN_MS = 500;

/** Must return at once: a job that is under way when its relay is killed stays locked for hours. */
export type OnTick = (schedule: string, tick: string) => void;

/** Runs graphile-worker's cron until the relay stops. It gives each tick to one relay. */
export async function runCron(
  source: Source,
  crontab: ParsedCronItem[],
  onTick: OnTick,
): Promise<void> {
  const { logger, stopping } = source;
  const trouble = new Trouble(logger, 'warn', 'cron will be restarted');
  for (;;) {
    const error = await runUntilError(source, crontab, onTick).catch((cause: unknown) => cause);
    if (!stopping.aborted) trouble.report({ error: describeError(error) });
    await sleep(RESTART_PAUSE_MS, undefined, { signal: stopping }).catch(() => undefined);
    if (stopping.aborted) return;
  }
}

/** After an error a runner may never fetch again, so it is not given the chance. The next makes up for it. */
async function runUntilError(
  { config, stopping }: Source,
  crontab: ParsedCronItem[],
  onTick: OnTick,
): Promise<unknown> {
  const events = runnerEvents();
  const failed = once(events, 'failed').then(([error]: unknown[]) => error);
  events.on('worker:getJob:error', ({ error }) => events.emit('failed', error));
  const task: Task = (payload, { job }) =>
    onTick(job.task_identifier, (payload as { _cron: { ts: string } })._cron.ts);

  // One connection listens, and one does the rest.
  const connections = openRunnerPool(sourceUrl(config), 2);
  const starting = keepingExitCode(() =>
    run({
      pgPool: connections.pool,
      schema: jobSchema(config.schema),
      parsedCronItems: crontab,
      taskList: Object.fromEntries(crontab.map((item) => [item.task, task])),
      concurrency: 1,
      pollInterval: POLL_MS,
      // A tick is made by this clock. It must not wait for the database's, which may be behind.
      useNodeTime: true,
      ...RUNNER_OPTIONS,
      // The cron tells of its errors in no other way.
      logger: new QueueLogger(() => (level: string, message) => {
        if (level === 'error') events.emit('failed', message);
      }),
      events,
    }),
  );
  try {
    const ended = starting.then(({ promise }) => promise).then(() => 'The job runner ended');
    return await untilAborted(stopping, Promise.race([failed, ended]));
  } finally {
    await within(
      SHUTDOWN_MS,
      starting.then((runner) => runner.stop()),
    ).catch(() => undefined);
    await connections.close();
  }
}
