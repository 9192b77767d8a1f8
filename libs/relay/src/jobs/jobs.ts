import { randomUUID } from 'node:crypto';
import { describeError, Trouble } from '#core';
import { addJob } from '#store/delivering';
import type { Source } from '../source.js';
import { Runner, type Tasks } from './graphile.js';

const ASK_AGAIN_MS = 500;
const ASKS_BEFORE_RESTART = 5;
const UNHEALTHY_FOR_MS = 10_000;
/** How many jobs of each kind run at once. The backfills and refills are the chores. */
const ROOM = { delivery: 1, operation: 3, chore: 32 };

export type Task = (id: string) => Promise<void>;

/** The task that delivers to all of a relay's destinations. */
export const DELIVER = 'deliver';
/** The task that runs operations which need this destination's sink, or none. */
export const operating = (sink: string | null): string => `operate:${sink ?? ''}`;

const kindOf = (name: string): keyof typeof ROOM =>
  name === DELIVER ? 'delivery' : name.startsWith(operating(null)) ? 'operation' : 'chore';
const taskOf = (name: string): string => name.split(' ')[0] ?? name;
const countOf = (kind: keyof typeof ROOM, names: Iterable<string>): number =>
  [...names].filter((name) => kindOf(name) === kind).length;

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
    tasks: ReadonlyMap<string, Task>,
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

  /**
   * Asks for these jobs to run here, unless they do already. Call it when the source answers. Returns whether
   * to call it again soon, as one has yet to start or to end.
   */
  async ensure(wanted: readonly string[]): Promise<boolean> {
    if (this.source.stopping.aborted) return false;
    if (this.#runner?.ended) this.#restart();

    const names = new Set(wanted.filter((name) => Object.hasOwn(this.#taskList, taskOf(name))));
    for (const name of this.#asked.keys()) if (!names.has(name)) this.#asked.delete(name);

    const taken = new Set(this.#running.keys());
    for (const name of names) {
      if (taken.has(name) || countOf(kindOf(name), taken) >= ROOM[kindOf(name)]) continue;
      taken.add(name);
      const { at, times } = this.#asked.get(name) ?? { at: -Infinity, times: 0 };
      if (performance.now() - at < ASK_AGAIN_MS) continue;
      // A runner is judged by the jobs that it starts: it can look alive and never fetch one.
      if (times >= ASKS_BEFORE_RESTART) {
        this.#restart();
        return true;
      }

      // A new runner would have to wait as long for its credentials, and so none would ever start a job.
      this.#asked.set(name, {
        at: performance.now(),
        times: this.#runner?.awaitsCredentials ? 0 : times + 1,
      });
      await addJob(this.source.control, taskOf(name), name, `${name}:${this.#id}`);
      // NOTIFY does the same, but does not pass a transaction pooler.
      this.#runner?.nudge();
    }
    return [...names].some((name) => name !== DELIVER || !this.#running.has(name));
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
      concurrency: ROOM.delivery + ROOM.operation + Math.min(ROOM.chore, countOf('chore', tasks)),
      // A process leaves to the others the jobs that it runs already, or has no room for.
      forbiddenFlags: () => [
        ...this.#running.keys(),
        ...tasks.filter((task) => !this.#mayStart(task)),
      ],
    });
  }

  #mayStart(name: string): boolean {
    if (this.#running.has(name) || this.source.stopping.aborted) return false;
    return countOf(kindOf(name), this.#running.keys()) < ROOM[kindOf(name)];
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
