import { Admin } from '#admin';
import { describeError, pause, Trouble, untilAborted } from '#core';
import { type OnTick, tickUntilError } from '../jobs/graphile.js';
import type { Route, Source } from '../source.js';
import { crontabOf, RETENTION, verifyScheduleOf } from './crontab.js';
import { Turn } from './turn.js';

type Task = (signal: AbortSignal) => Promise<void>;

const RESTART_PAUSE_MS = 1000;
const OUTCOMES = ['done', 'failed', 'skipped'] as const;

/** Runs retention and verification when their ticks come, beside the deliveries and apart from them. */
export class Schedules {
  readonly #running = new Set<Promise<void>>();
  readonly #secrets: readonly string[];

  constructor(
    private readonly source: Source,
    routes: readonly Route[],
  ) {
    this.#secrets = routes.flatMap(({ sink }) => sink.secrets ?? []);
  }

  /** Resolves once the relay is stopping and the runs have been given up. Without schedules, at once. */
  async run(): Promise<void> {
    const { metrics } = this.source.telemetry;
    const { retention, destinations } = this.source.config;
    const tasks = new Map<string, Task>();
    if (retention) tasks.set(RETENTION, (signal) => this.#retain(signal));
    for (const { name, verify } of destinations)
      if (verify)
        tasks.set(verifyScheduleOf(name), (signal) => this.#verify(name, verify.repair, signal));
    if (tasks.size === 0) return;
    for (const schedule of tasks.keys()) {
      metrics.schedules.add(schedule);
      for (const outcome of OUTCOMES) metrics.runs.inc({ schedule, outcome }, 0);
    }

    await this.#runCron((schedule, tick) => {
      const task = tasks.get(schedule);
      if (!task) return;
      const running = this.#runTask(schedule, tick, task).then((outcome) => {
        this.#running.delete(running);
        if (outcome) metrics.runs.inc({ schedule, outcome });
      });
      this.#running.add(running);
    });
    await Promise.all(this.#running);
  }

  /** Runs the cron until the relay stops. After an error a new one starts, and makes up for what was missed. */
  async #runCron(onTick: OnTick): Promise<void> {
    const { source } = this;
    const { config, logger, stopping } = source;
    const crontab = crontabOf(config);
    const trouble = new Trouble(logger, 'warn', 'the scheduler failed, and will be restarted');
    for (;;) {
      const error = await tickUntilError(source, crontab, onTick).catch((cause: unknown) => cause);
      if (!stopping.aborted) trouble.report({ error: describeError(error) });
      await pause(RESTART_PAUSE_MS, stopping);
      if (stopping.aborted) return;
    }
  }

  /** A run that is cut short has no outcome. */
  async #runTask(
    schedule: string,
    tick: string,
    task: Task,
  ): Promise<(typeof OUTCOMES)[number] | undefined> {
    const { logger, telemetry, stopping } = this.source;
    const turn = new Turn(this.source, schedule);
    try {
      if (!(await turn.take(tick))) return 'skipped';
      const run = async (): Promise<void> => (turn.signal.aborted ? undefined : task(turn.signal));
      await untilAborted(turn.signal, this.source.scheduled.pass(run));
      await turn.end({ error: null });
      return 'done';
    } catch (cause) {
      if (turn.signal.aborted || stopping.aborted) {
        await turn.end();
        return undefined;
      }
      const error = this.source.admin.describe(describeError(cause, this.#secrets));
      await turn.end({ error });
      logger.error({ schedule, error }, 'scheduled run failed');
      void telemetry.tell({ type: 'schedule.failed', schedule, error });
      return 'failed';
    }
  }

  async #retain(signal: AbortSignal): Promise<void> {
    const { config, logger, telemetry } = this.source;
    const admin = new Admin(this.source.admin, { actor: 'retention' });
    const remove = async (olderThan: string | undefined, compact: boolean): Promise<number> =>
      olderThan ? (await admin.prune({ olderThan, compact }, { signal })).pruned : 0;
    const counts = {
      pruned: await remove(config.retention?.pruneAfter, false),
      compacted: await remove(config.retention?.compactAfter, true),
    };
    if (counts.pruned + counts.compacted === 0) return;
    logger.info(counts, 'old events removed');
    void telemetry.tell({ type: 'retention.pruned', ...counts });
  }

  async #verify(name: string, repair: boolean, signal: AbortSignal): Promise<void> {
    const { logger, telemetry } = this.source;
    const admin = new Admin(this.source.admin, { actor: 'verify' });
    // A repair removes what the source has lost, which nobody may have looked at yet.
    const diverged =
      repair && (await admin.status()).some((one) => one.destination === name && one.divergence);
    // Only the counts: the findings name keys.
    const { destination, matches, missing, altered, unexpected, redriven } = await admin.verify(
      { destination: name, repair: repair && !diverged },
      { signal },
    );
    if (matches) return;
    const found = { destination, missing, altered, unexpected, redriven };
    logger.warn(found, 'store differs from the outbox');
    void telemetry.tell({ type: 'verification.differed', ...found });
  }
}
