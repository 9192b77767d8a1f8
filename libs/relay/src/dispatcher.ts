import { Alarm, describeError, pause, Trouble } from '#core';
import { type Arrivals, findArrivals, findWork, type Seen, type Work } from '#store/delivering';
import type { Listener } from './doorbell.js';
import { Drain } from './drain/drain.js';
import { fittersFor } from './drain/fitter.js';
import { Shaper } from './drain/shaper.js';
import { FanOut } from './endpoints/fan-out.js';
import { DELIVER, Jobs } from './jobs/jobs.js';
import { jobsFor, tasksOf } from './jobs/tasks.js';
import { Lease } from './lease.js';
import { LookPace } from './look-pace.js';
import type { Route, Source } from './source.js';
import { Keeper } from './stores/keeper.js';
import { SweepPace } from './sweep-pace.js';

const ERROR_PAUSE_MS = 500;

/** Learns of the work of all destinations, from the doorbell or by looking, and wakes those that have some. */
export class Dispatcher implements Listener {
  /** When the last look ended, well or badly. */
  polledAt: number = performance.now();
  readonly jobs: Jobs;

  readonly #lease: Lease;
  readonly #drains = new Map<string, Drain | FanOut>();
  readonly #keepers = new Map<string, Keeper>();
  readonly #shapers = new Map<string, Shaper>();
  readonly #alarm = new Alarm();
  readonly #pace: LookPace;
  readonly #sweepPace = new SweepPace();
  #lookError: string | undefined;
  #seen: Seen = { newest: '0', gaps: [] };
  #storesAt = 0;
  /** No sweep has begun since the last ring. */
  #rung = false;

  constructor(
    private readonly source: Source,
    routes: readonly Route[],
  ) {
    this.#lease = new Lease(source);
    this.#pace = new LookPace(source.config.pollMs);
    const shared = { lease: this.#lease, budget: source.budget, stir: (): void => this.#stir() };
    const kept = routes.map((route) => ({
      route,
      keeper: new Keeper(source, route),
      shaper: new Shaper(source, route),
    }));
    const fitters = fittersFor(source, kept);
    for (const { route, keeper, shaper } of kept) {
      const { name } = route.destination;
      this.#keepers.set(name, keeper);
      this.#shapers.set(name, shaper);
      const { endpoints } = route.sink;
      const drain = endpoints
        ? new FanOut(source, route, endpoints, { ...shared, keeper, shaper })
        : new Drain(source, route, keeper, shaper, fitters.get(route), shared);
      this.#drains.set(name, drain);
    }
    const tasks = tasksOf(source, routes, () => this.rang());
    if (routes.length > 0) tasks.set(DELIVER, () => this.#deliver());
    this.jobs = new Jobs(source, tasks);
    source.doorbell.listener = this;
    source.stopping.addEventListener('abort', () => this.#alarm.ring());
  }

  /** Why the relay cannot work at present, if it cannot. */
  get error(): string | undefined {
    if (this.#lookError) return this.#lookError;
    if (!this.jobs.healthy) return 'The job queue hands out no jobs';
    return this.#lease.error ?? [...this.#drains.values()].find((drain) => drain.error)?.error;
  }

  rang(): void {
    this.#rung = true;
    this.#pace.ring();
    this.#alarm.ring();
  }

  arrived(destinations: readonly string[], queue: number, seq: number): void {
    this.#pace.arrived(performance.now());
    for (const name of destinations) this.#tell(name, queue, seq);
  }

  async run(): Promise<void> {
    const { logger, stopping, doorbell, term } = this.source;
    const trouble = new Trouble(logger, 'warn', 'cannot poll the source database');
    for (const keeper of this.#keepers.values()) void keeper.run();
    for (let lookMs = 0; !stopping.aborted;) {
      const { at, full } = this.#pace.next(doorbell.armed, this.source.restMs(lookMs));
      if (at > performance.now()) {
        // A timer can fire a little early, which is no reason for another.
        if ((await this.#alarm.sleep(at - performance.now())) === 'rung') continue;
      }
      const beganAt = performance.now();
      this.#pace.begin(beganAt, full);
      try {
        if (full) await this.#look();
        else this.#hand(await findArrivals(this.source.control, this.#seen));
        this.#lookError = undefined;
        trouble.end('source database answers again');
        if (term.current && this.#pace.isQuiet(performance.now())) doorbell.arm();
      } catch (error) {
        this.#lookError = describeError(error);
        trouble.report({ error: this.#lookError });
        await pause(ERROR_PAUSE_MS, stopping);
        this.rang();
      }
      this.polledAt = performance.now();
      lookMs = this.polledAt - beganAt;
    }
  }

  /** An endpoint's name begins with that of its destination. */
  #tell(name: string, queue: number, seq: number): void {
    const drain = this.#drains.get(name) ?? this.#drains.get(name.split('/')[0] ?? '');
    drain?.arrived(queue, seq, name);
  }

  #stir(): void {
    if (this.#pace.stir()) this.#alarm.ring();
  }

  /** The job that runs for as long as the relay does. */
  async #deliver(): Promise<void> {
    this.#lease.take();
    await Promise.all([...this.#drains.values()].map((drain) => drain.run()));
    // If this fails, the lease runs out by itself.
    await this.#lease.end().catch(() => undefined);
  }

  #hand({ newest, gaps, queues }: Arrivals): void {
    if (queues || newest !== this.#seen.newest) this.#pace.arrived(performance.now());
    this.#seen = { newest, gaps };
    for (const [name, queue, seqs] of queues ?? [])
      for (const seq of seqs) this.#tell(name, queue, seq);
  }

  async #look(): Promise<void> {
    const { term } = this.source;
    const askedAt = performance.now();
    const rung = this.#rung;
    const { work, swept } = await this.#findWork(askedAt);
    // Only a sweep finds what was reset.
    if (rung && !swept) this.#pace.expect(this.#sweepPace.sweepAt);
    if (work.term !== term.current?.id && !(await term.refresh())) {
      this.#stir();
      return;
    }

    this.#lease.compare(work.roster);
    const due = new Map(work.due?.map((one) => [one.destination, one]));
    for (const [name, drain] of this.#drains) {
      const one = due.get(name);
      if (drain.looked(one, swept, rung)) this.#stir();
      if (one?.retry_ms && one.retry_ms > 0) this.#pace.expect(performance.now() + one.retry_ms);
    }
    const rules = new Map(Object.entries(work.rules ?? {}));
    for (const [name, shaper] of this.#shapers) if (shaper.looked(rules.get(name))) this.#stir();
    this.#hand(work);
    if (work.stores) {
      const stores = new Map(work.stores.map((one) => [one.destination, one]));
      for (const [name, keeper] of this.#keepers) keeper.polled(stores.get(name), askedAt);
    }
    // After the wake-ups, so that drains which are running do not depend on the job queue.
    const waits = await this.jobs.ensure([DELIVER, ...jobsFor(work, this.source)]);
    if (waits || work.operations || !swept) this.#stir();
  }

  /** Sweeps if it is time to. Otherwise it notices only new events and retries. */
  async #findWork(askedAt: number): Promise<{ work: Work; swept: boolean }> {
    const { sweeps, timeoutMs } = this.#sweepPace.next(askedAt);
    // A row for every store is the one answer that grows with the destinations, so it is asked for less often with many.
    const stores = askedAt >= this.#storesAt;
    if (stores) this.#storesAt = askedAt + this.#keepers.size;
    if (sweeps) this.#rung = false;
    try {
      const work = await findWork(this.source.control, this.#seen, { sweeps, stores, timeoutMs });
      if (sweeps) this.#sweepPace.swept(performance.now(), work.spent_ms);
      else this.#sweepPace.polled();
      return { work, swept: sweeps };
    } catch (error) {
      if (sweeps) this.#sweepPace.sweepFailed(performance.now(), performance.now() - askedAt);
      throw error;
    }
  }
}
