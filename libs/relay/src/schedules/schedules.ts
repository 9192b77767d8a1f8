import { describeError, untilAborted } from '#core';
import type { Route, Source } from '../source.js';
import { runCron } from './cron.js';
import { crontabOf } from './crontab.js';
import { type Task, tasksOf } from './tasks.js';
import { Turn } from './turn.js';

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
    const tasks = tasksOf(this.source);
    if (tasks.size === 0) return;
    for (const schedule of tasks.keys()) {
      metrics.schedules.add(schedule);
      for (const outcome of OUTCOMES) metrics.runs.inc({ schedule, outcome }, 0);
    }

    await runCron(this.source, crontabOf(this.source.config), (schedule, tick) => {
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
      await untilAborted(turn.signal, task(turn.signal));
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
}
