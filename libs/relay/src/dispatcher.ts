import { describeError, Trouble, untilAborted } from '#core';
import { runBackfills } from '#store';
import { findWork, type Work } from '#store/delivering';
import { Alarm } from './alarm.js';
import { ByteBudget } from './drain/byte-budget.js';
import { Drain } from './drain/drain.js';
import { fittersFor } from './drain/fitter.js';
import { Jobs, operating } from './jobs/jobs.js';
import type { Route, Source } from './source.js';
import { Keeper } from './stores/keeper.js';
import { runRefill } from './stores/refill.js';
import { SweepPace } from './sweep-pace.js';

const ERROR_PAUSE_MS = 500;
const REPORT_WAIT_AFTER_MS = 3000;

/** Looks for work with one query for all destinations, and sees to it that a job is doing it. */
export class Dispatcher {
  /** When the last poll ended, well or badly. */
  polledAt: number = performance.now();
  readonly jobs: Jobs;

  readonly #drains = new Map<string, Drain>();
  readonly #keepers = new Map<string, Keeper>();
  readonly #alarm = new Alarm();
  readonly #sweepPace = new SweepPace();
  #pollError: string | undefined;
  #newestSeq = '0';

  constructor(
    private readonly source: Source,
    private readonly routes: readonly Route[],
  ) {
    const tasks = new Map<string, (id: string) => Promise<void>>();
    const budget = new ByteBudget();
    const kept = routes.map((route) => ({ route, keeper: new Keeper(source, route) }));
    const fitters = fittersFor(source, kept);
    for (const { route, keeper } of kept) {
      const { name } = route.destination;
      const drain = new Drain(source, route, keeper, budget, fitters.get(route));
      this.#keepers.set(name, keeper);
      this.#drains.set(name, drain);
      tasks.set(`drain:${name}`, () => drain.run());
      tasks.set(`backfill:${name}`, () => this.#backfill(name));
      for (const sink of [name, null]) tasks.set(operating(sink), (id) => this.#operate(id));
      if (route.sink.marks) tasks.set(`refill:${name}`, () => runRefill(source, route));
    }
    this.jobs = new Jobs(source, tasks);
    source.stopping.addEventListener('abort', () => this.wake());
  }

  /** Ends the wait for the next poll. */
  wake(): void {
    this.#alarm.ring();
  }

  /** Why the relay cannot work at present, if it cannot. */
  get error(): string | undefined {
    if (this.#pollError) return this.#pollError;
    if (!this.jobs.healthy) return 'The job queue hands out no jobs';
    return [...this.#drains.values()].find((drain) => drain.error)?.error;
  }

  async run(): Promise<void> {
    const { logger, stopping, config } = this.source;
    const trouble = new Trouble(logger, 'warn', 'cannot poll the source database');
    for (const keeper of this.#keepers.values()) void keeper.run();
    while (!stopping.aborted) {
      try {
        await this.#poll();
        this.#pollError = undefined;
        trouble.end('source database answers again');
      } catch (error) {
        this.#pollError = describeError(error);
        trouble.report({ error: this.#pollError });
      }
      this.polledAt = performance.now();
      await this.#alarm.sleep(this.#pollError ? ERROR_PAUSE_MS : config.pollMs);
    }
  }

  /** Sweeps if it is time to. Otherwise it notices only new events and retries. */
  async #findWork(): Promise<Work[]> {
    const destinations = this.routes.map(({ destination }) => destination);
    const askedAt = performance.now();
    const { sweeps, timeoutMs } = this.#sweepPace.next(askedAt);
    const newestSeq = sweeps ? null : this.#newestSeq;
    const found = await findWork(this.source.control, destinations, newestSeq, { timeoutMs }).catch(
      (error: unknown) => {
        if (sweeps) this.#sweepPace.sweepFailed(performance.now(), performance.now() - askedAt);
        throw error;
      },
    );
    if (sweeps) this.#sweepPace.swept(performance.now(), found.at(-1)?.spent_ms ?? 0);
    else this.#sweepPace.polled();

    for (const { destination, newest_seq, first_seqs } of found) {
      this.#newestSeq = newest_seq;
      const sweep = { newestSeq: Number(newest_seq), firstSeqs: new Map(first_seqs) };
      if (sweeps) this.#drains.get(destination)?.swept(sweep);
    }
    return found;
  }

  async #poll(): Promise<void> {
    const found = await this.#findWork();
    const { term } = this.source;
    if (found[0] && found[0].term !== term.current?.id && !(await term.refresh())) return;

    const tasks: string[] = [];
    for (const { destination, backfill, refill, due, to_free: toFree, unowned, ...work } of found) {
      this.#keepers.get(destination)?.polled({ ...work, batches: Number(work.batches) });
      if (backfill) tasks.push(`backfill:${destination}`);
      if (refill) tasks.push(`refill:${destination}`);
      if (!due && !toFree) continue;
      this.#drains.get(destination)?.wake({ toFree, unowned });
      tasks.push(`drain:${destination}`);
    }
    for (const { id, sink, holder } of found[0]?.operations ?? [])
      if (!holder || holder === this.source.heartbeat.id) tasks.push(`${operating(sink)} ${id}`);
    // After the wake-ups, so that drains which are running do not depend on the job queue.
    await this.jobs.ensure(tasks);
  }

  /** A relay that stops does not wait for it, as the next one goes on from its last chunk. */
  async #operate(id: string): Promise<void> {
    const { admin, heartbeat, stopping: signal } = this.source;
    await untilAborted(signal, admin.operate({ id, relay: heartbeat.id, signal })).catch(
      (error: unknown) => {
        if (!signal.aborted) throw error;
      },
    );
  }

  async #backfill(destination: string): Promise<void> {
    const { work, logger, stopping } = this.source;
    const waiting = new Trouble(
      logger,
      'warn',
      'new destination waits for older transactions to end',
      { destination },
    );
    const startedAt = performance.now();
    await runBackfills(work, destination, {
      signal: stopping,
      onWait: (transactions) => {
        if (performance.now() - startedAt > REPORT_WAIT_AFTER_MS) waiting.report({ transactions });
      },
    });
    this.wake();
  }
}
