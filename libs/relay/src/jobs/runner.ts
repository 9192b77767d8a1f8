import { runTaskList, type TaskList, type WorkerPool } from 'graphile-worker';
import type { OwnedPool } from '#clients/postgres';
import { jobSchema, within } from '#core';
import { sourceUrl } from '#core/config';
import type { Source } from '../source.js';
import { runnerEvents } from './guest.js';
import { openRunnerPool, queueLogger, RUNNER_OPTIONS } from './queue.js';

const SHUTDOWN_MS = 1000;

/** One life of a graphile-worker pool. After a connection error it may never fetch again. */
export class Runner {
  readonly #connections: OwnedPool;
  readonly #workers: WorkerPool;
  #ended = false;

  constructor(source: Source, tasks: TaskList, tasksToLeave: () => string[]) {
    const events = runnerEvents();
    events.on('pool:gracefulShutdown', () => (this.#ended = true));

    // One connection listens, and two fetch and finish jobs.
    this.#connections = openRunnerPool(sourceUrl(source.config), 3);
    this.#workers = runTaskList(
      {
        schema: jobSchema(source.config.schema),
        concurrency: Object.keys(tasks).length,
        // Each job is flagged with its task, so a process can leave those that it runs to the others.
        forbiddenFlags: tasksToLeave,
        // Jobs are fetched on a nudge.
        pollInterval: 600_000,
        ...RUNNER_OPTIONS,
        logger: queueLogger(source.logger),
        events,
      },
      tasks,
      this.#connections.pool,
    );
    const onEnd = (): void => void (this.#ended = true);
    this.#workers.promise.then(onEnd, onEnd);
  }

  get ended(): boolean {
    return this.#ended;
  }

  nudge(): void {
    try {
      this.#workers.nudge(1);
    } catch {
      // It throws if one of its workers has ended.
      this.#ended = true;
    }
  }

  /** Takes no more jobs. Those that are running go on, and their rows expire in the queue. */
  async retire(): Promise<void> {
    await within(SHUTDOWN_MS, Promise.resolve(this.#workers.gracefulShutdown())).catch(
      () => undefined,
    );
    await this.#connections.close();
  }
}
