import { randomUUID } from 'node:crypto';
import { describeError, Trouble } from '#core';
import { addJob } from '#store/delivering';
import type { Source } from '../source.js';
import { Runner, type Tasks } from './graphile.js';

const ASK_AGAIN_MS = 500;
const ASKS_BEFORE_RESTART = 5;
const UNHEALTHY_FOR_MS = 10_000;
// With the schedules, they share four connections.
const MAX_OPERATIONS = 3;

/** The task that runs operations which need this destination's sink, or none. */
export const operating = (sink: string | null): string => `operate:${sink ?? ''}`;
const isOperation = (name: string): boolean => name.startsWith(operating(null));

/**
 * Runs graphile-worker jobs, each at most once at a time in this process. A job's name is its task,
 * and for an operation also a space and the id. It carries no state, so one that is lost, or locked
 * by a dead relay, is asked for again.
 */
export class Jobs {
  readonly #id = randomUUID();
  readonly #running = new Map<string, Promise<void>>();
  /** The tasks that were asked for and have not started. */
  readonly #asked = new Map<string, { at: number; times: number }>();
  readonly #retiring = new Set<Promise<void>>();
  readonly #taskList: Tasks = {};
  readonly #stalls: Trouble;
  readonly #errors: Trouble;
  #runner: Runner | undefined;
  /** Since a job last started. */
  #restarts = { times: 0, at: 0 };

  constructor(
    private readonly source: Source,
    tasks: ReadonlyMap<string, (id: string) => Promise<void>>,
  ) {
    this.#stalls = new Trouble(source.logger, 'warn', 'job runner stalled and was restarted');
    this.#errors = new Trouble(source.logger, 'warn', 'job will be run again');
    for (const [task, work] of tasks) {
      this.#taskList[task] = (payload) => {
        const { name = task } = payload as { name?: string };
        return this.#run(name, () => work(name.slice(task.length + 1)));
      };
    }
    if (tasks.size > 0) this.#runner = this.#newRunner();
  }

  /** False while restarting the runner does not help. */
  get healthy(): boolean {
    return this.#restarts.times < 2 || performance.now() - this.#restarts.at > UNHEALTHY_FOR_MS;
  }

  /** Asks for these jobs to run here, unless they do already. Call it when the source answers. */
  async ensure(names: readonly string[]): Promise<void> {
    if (this.source.stopping.aborted) return;
    if (this.#runner?.ended) this.#restart();

    for (const name of this.#asked.keys())
      if (isOperation(name) && !names.includes(name)) this.#asked.delete(name);

    for (const name of names) {
      const [task = name] = name.split(' ');
      if (!(task in this.#taskList) || !this.#mayStart(name)) continue;
      const { at, times } = this.#asked.get(name) ?? { at: -Infinity, times: 0 };
      if (performance.now() - at < ASK_AGAIN_MS) continue;
      // A runner is judged by the jobs that it starts: it can look alive and never fetch one.
      if (times >= ASKS_BEFORE_RESTART) {
        this.#restart();
        return;
      }

      this.#asked.set(name, { at: performance.now(), times: times + 1 });
      await addJob(this.source.control, task, name, `${name}:${this.#id}`);
      // NOTIFY does the same, but does not pass a transaction pooler.
      this.#runner?.nudge();
    }
  }

  /** Resolves when the running tasks have ended, which they do once the relay is stopping. */
  async finished(): Promise<void> {
    await Promise.all(this.#running.values());
  }

  async close(): Promise<void> {
    await Promise.all([this.#runner?.retire(), ...this.#retiring]);
  }

  #restart(): void {
    if (!this.#runner || this.source.stopping.aborted) return;
    this.#stalls.report({});
    this.#restarts = { times: this.#restarts.times + 1, at: performance.now() };
    this.#asked.clear();
    const retiring = this.#runner.retire().finally(() => this.#retiring.delete(retiring));
    this.#retiring.add(retiring);
    this.#runner = this.#newRunner();
  }

  #newRunner(): Runner {
    const tasks = Object.keys(this.#taskList);
    return new Runner(this.source, this.#taskList, {
      concurrency: tasks.filter((task) => !isOperation(task)).length + MAX_OPERATIONS,
      // A process leaves to the others the jobs that it runs already, or has no room for.
      forbiddenFlags: () => [
        ...this.#running.keys(),
        ...tasks.filter((task) => !this.#mayStart(task)),
      ],
    });
  }

  #mayStart(name: string): boolean {
    if (this.#running.has(name) || this.source.stopping.aborted) return false;
    return (
      !isOperation(name) || [...this.#running.keys()].filter(isOperation).length < MAX_OPERATIONS
    );
  }

  async #run(name: string, task: () => Promise<void>): Promise<void> {
    this.#restarts.times = 0;
    if (!this.#mayStart(name)) return;
    // The time stays, so that a task which ends at once is not asked for on every poll.
    this.#asked.set(name, { at: performance.now(), times: 0 });
    const running = task()
      .catch((error: unknown) => this.#errors.report({ task: name, error: describeError(error) }))
      .finally(() => this.#running.delete(name));
    this.#running.set(name, running);
    await running;
  }
}
