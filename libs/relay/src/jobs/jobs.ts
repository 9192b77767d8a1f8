import { randomUUID } from 'node:crypto';
import type { TaskList } from 'graphile-worker';
import { describeError } from '#core/describe-error.js';
import type { Source } from '../source.js';
import { Trouble } from '../trouble.js';
import { jobSchema } from './queue.js';
import { Runner } from './runner.js';

const ASK_AGAIN_MS = 500;

/**
 * Runs tasks as graphile-worker jobs, each at most once at a time in this process. A job is only a
 * wake-up: it carries nothing, and one that is lost is asked for again.
 */
export class Jobs {
  readonly #id = randomUUID();
  readonly #running = new Map<string, Promise<void>>();
  readonly #askedAt = new Map<string, number>();
  readonly #retiring = new Set<Promise<void>>();
  readonly #taskList: TaskList = {};
  readonly #stalls: Trouble;
  readonly #errors: Trouble;
  #runner: Runner | undefined;
  #restarts = 0;

  constructor(
    private readonly source: Source,
    tasks: ReadonlyMap<string, () => Promise<void>>,
  ) {
    this.#stalls = new Trouble(source.logger, 'warn', 'job runner stalled and was restarted');
    this.#errors = new Trouble(source.logger, 'warn', 'job will be run again');
    for (const [name, task] of tasks) this.#taskList[name] = () => this.#run(name, task);
    if (tasks.size > 0) this.#runner = this.#newRunner();
  }

  /** False while restarting the runner does not help. */
  get healthy(): boolean {
    return this.#restarts < 2 || this.#runner?.proven === true;
  }

  /** Asks for a task to run here, unless it does already. */
  async ensure(task: string): Promise<void> {
    const sinceAsked = performance.now() - (this.#askedAt.get(task) ?? -Infinity);
    if (this.#running.has(task) || sinceAsked < ASK_AGAIN_MS) return;
    this.#askedAt.set(task, performance.now());
    await this.source.control.query(
      `select from "${jobSchema(this.source.config.schema)}".add_job($1, job_key => $2, flags => array[$1])`,
      [task, `${task}:${this.#id}`],
    );
    // NOTIFY does the same, but does not pass a transaction pooler.
    this.#runner?.nudge();
  }

  /** Replaces a runner that no longer fetches. Call it when the source is known to answer. */
  supervise(): void {
    if (!this.#runner?.stalled || this.source.stopping.aborted) return;
    this.#restarts = this.#runner.proven ? 1 : this.#restarts + 1;
    this.#stalls.report({});
    const retiring = this.#runner.retire().finally(() => this.#retiring.delete(retiring));
    this.#retiring.add(retiring);
    this.#runner = this.#newRunner();
  }

  /** Resolves when the running tasks have ended, which they do once the relay is stopping. */
  async finished(): Promise<void> {
    await Promise.all(this.#running.values());
  }

  async close(): Promise<void> {
    await Promise.all([this.#runner?.retire(), ...this.#retiring]);
  }

  #newRunner(): Runner {
    return new Runner(this.source, this.#taskList, () => [...this.#running.keys()]);
  }

  async #run(name: string, task: () => Promise<void>): Promise<void> {
    if (this.#running.has(name) || this.source.stopping.aborted) return;
    const running = task()
      .catch((error: unknown) => this.#errors.report({ task: name, error: describeError(error) }))
      .finally(() => this.#running.delete(name));
    this.#running.set(name, running);
    await running;
  }
}
