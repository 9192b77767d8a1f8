import { EventEmitter } from 'node:events';
import { runTaskList, type TaskList, type WorkerPool } from 'graphile-worker';
import { sourceUrl } from '#core/config/config.js';
import { type OwnedPool, openPool } from '#core/database/pool.js';
import { within } from '#core/deadline.js';
import type { Source } from '../source.js';
import { jobSchema, queueLogger } from './queue.js';

const FETCH_DEADLINE_MS = 2000;
const SHUTDOWN_MS = 1000;

/** One life of a graphile-worker pool. After a connection error it may never fetch again. */
export class Runner {
  readonly #connections: OwnedPool;
  readonly #workers: WorkerPool;
  #ended = false;
  #askedAt: number | undefined;
  #fetched = false;

  constructor(source: Source, tasks: TaskList, runningTasks: () => string[]) {
    const events = new EventEmitter();
    const onFetch = (): void => {
      this.#askedAt = undefined;
      this.#fetched = true;
    };
    events.on('worker:getJob:empty', onFetch).on('job:start', onFetch);
    events.on('pool:gracefulShutdown', () => (this.#ended = true));

    // One connection listens, and two fetch and finish jobs.
    this.#connections = openPool(sourceUrl(source.config), { max: 3, query_timeout: 8000 });
    this.#workers = runTaskList(
      {
        schema: jobSchema(source.config.schema),
        concurrency: Object.keys(tasks).length,
        // Each job is flagged with its task, so a process leaves those that it runs to the others.
        forbiddenFlags: runningTasks,
        // Jobs are fetched on a nudge.
        pollInterval: 600_000,
        noHandleSignals: true,
        noPreparedStatements: true,
        logger: queueLogger(source.logger),
        events,
        // Unbatched, a connection error while a job is being finished is an unhandled rejection.
        preset: { worker: { completeJobBatchDelay: 0, failJobBatchDelay: 0 } },
      },
      tasks,
      this.#connections.pool,
    );
    const onEnd = (): void => void (this.#ended = true);
    this.#workers.promise.then(onEnd, onEnd);
  }

  /** It has shut itself down, or was asked to fetch and has not. */
  get stalled(): boolean {
    return this.#ended || performance.now() - (this.#askedAt ?? Infinity) > FETCH_DEADLINE_MS;
  }

  /** It has reached the queue at least once. */
  get proven(): boolean {
    return this.#fetched;
  }

  nudge(): void {
    this.#askedAt ??= performance.now();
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
