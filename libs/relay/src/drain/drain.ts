import { setTimeout as sleep } from 'node:timers/promises';
import { describeError, Trouble } from '#core';
import { LeasedDeliveries } from '#store/delivering';
import { Alarm } from '../alarm.js';
import type { Route, Source } from '../source.js';
import type { Keeper } from '../stores/keeper.js';
import type { ByteBudget } from './byte-budget.js';
import { Courier } from './courier.js';
import type { Outcome } from './delivery.js';
import type { Fitter } from './fitter.js';
import { Lease } from './lease.js';
import { OutcomeLog } from './outcome-log.js';
import { Pace } from './pace.js';
import { Reader } from './reader.js';
import { Recorder } from './recorder.js';
import { RecordingPace } from './recording-pace.js';
import type { Sweep } from './starts.js';
import { Workload } from './workload.js';

// An idle drain first hands back its lanes, which costs it nothing to wait on. It keeps its job
// much longer, because graphile-worker can number only 2^31 jobs.
const KEEP_LEASE_MS = 5000;
const KEEP_JOB_MS = 600_000;

const LOCKED_ROW_PAUSE_MS = 25;
const ERROR_PAUSE_MS = 250;
const ERROR_SHOWN_MS = 2000;

/** What the dispatcher saw for a destination. */
export interface Hint {
  readonly toFree: boolean;
  readonly unowned: boolean;
}

/**
 * Delivers one destination's events from the lanes that this process holds: read what is due, check
 * the order, hand it to the sink, record what came of it. Reading, calls and recording run beside
 * each other, so a slow call delays only the keys that are in it.
 */
export class Drain {
  readonly #alarm = new Alarm();
  readonly #toRecord = new Alarm();
  readonly #recordingPace = new RecordingPace();
  readonly #lease: Lease;
  readonly #deliveries: LeasedDeliveries;
  readonly #recorder: Recorder;
  readonly #workload: Workload;
  readonly #pace: Pace;
  readonly #trouble: Trouble;
  readonly #reader: Reader;
  #neededAt = 0;
  #toFree = false;
  #toClaim = false;
  #lastError = { message: '', at: -Infinity };

  constructor(
    private readonly source: Source,
    route: Route,
    private readonly keeper: Keeper,
    budget: ByteBudget,
    fitter: Fitter | undefined,
  ) {
    const { name: destination, concurrency = route.sink.concurrency ?? 1 } = route.destination;
    const log = new OutcomeLog(source.logger, destination);
    this.#trouble = new Trouble(source.logger, 'warn', 'cannot read or record deliveries', {
      destination,
    });
    this.#pace = new Pace(source.config.pollMs);
    this.#lease = new Lease(source, destination, () => this.#lookAgain());
    this.#deliveries = new LeasedDeliveries(
      source.work,
      route.destination,
      this.#lease.id,
      (event) => source.telemetry.tell(event),
    );
    this.#recorder = new Recorder(this.#deliveries, route.destination, source.logger);

    const courier = new Courier(
      source,
      route,
      keeper,
      fitter,
      this.#deliveries,
      this.#lease,
      (error) => this.#noteError(error),
    );
    // A limit that the user set is never passed.
    const limited = route.destination.concurrency ?? route.destination.rateLimit;
    const spareAfterMs = limited ? Infinity : (route.sink.spareCallAfterMs ?? Infinity);
    this.#workload = new Workload(courier, {
      concurrency,
      spareAfterMs,
      onRoom: () => this.#lookAgain(),
      onOutcome: (outcome) => {
        log.add(outcome);
        this.#pace.count(!outcome.setback);
        this.#toRecord.ring();
      },
    });
    const rows = Math.max(courier.batchSize, 8) * concurrency;
    this.#reader = new Reader(source.term, this.#deliveries, this.#workload, budget, rows);
    source.stopping.addEventListener('abort', () => this.#alarm.ring());
  }

  /** Why it cannot work with the source at present, if it cannot. */
  get error(): string | undefined {
    const { message, at } = this.#lastError;
    return performance.now() - at < ERROR_SHOWN_MS ? message : undefined;
  }

  /** The dispatcher has seen work for this destination, in any relay's lanes. */
  wake({ toFree, unowned }: Hint): void {
    this.#neededAt = performance.now();
    this.#toFree ||= toFree;
    this.#toClaim ||= unowned;
    this.#lookAgain();
  }

  swept(sweep: Sweep): void {
    this.#reader.starts.swept(sweep);
  }

  /** Works until the destination has long been idle, or the relay stops. */
  async run(): Promise<void> {
    this.wake({ toFree: false, unowned: true });
    let ended = false;
    const recording = this.#repeat(
      () => ended,
      async () => this.#toRecord.sleep(await this.#record()),
    );
    await this.#repeat(
      () => this.#finished(),
      async () => {
        await this.#step();
        await this.#alarm.sleep(this.#nextStepInMs());
      },
    );
    ended = true;
    this.#toRecord.ring();
    await recording;
    // If this fails, the lease runs out by itself.
    await this.#lease.end().catch(() => undefined);
  }

  async #repeat(ended: () => boolean, step: () => Promise<void>): Promise<void> {
    while (!ended()) {
      try {
        await step();
      } catch (error) {
        this.#noteError(error);
        await sleep(ERROR_PAUSE_MS);
        this.#pace.readNow();
        if (this.source.overdue.aborted) return;
      }
    }
  }

  #noteError(error: unknown): void {
    this.#lastError = { message: describeError(error), at: performance.now() };
    this.#trouble.report({ error: this.#lastError.message });
  }

  /** Returns how long to wait for another outcome before it is called again. */
  async #record(): Promise<number> {
    const { outcomes } = this.#workload;
    if (outcomes.length === 0) return KEEP_JOB_MS;
    const waitMs = this.#recordingPace.waitMs(outcomes, performance.now());
    if (waitMs > 0) return waitMs;

    this.#recordingPace.begin(outcomes, performance.now());
    if ((await this.#workload.settle((some) => this.#store(some))) > 0) {
      this.#neededAt = performance.now();
      this.#lookAgain();
    }
    return LOCKED_ROW_PAUSE_MS;
  }

  /** Returns the outcomes that could not be recorded yet. */
  async #store(outcomes: readonly Outcome[]): Promise<Outcome[]> {
    await this.keeper.count(outcomes.flatMap(({ receipt }) => receipt ?? []));
    return this.#recorder.record(outcomes.filter(({ receipt }) => !receipt || receipt.counted));
  }

  async #step(): Promise<void> {
    if (this.source.stopping.aborted) return;
    if (this.#idleMs() >= KEEP_LEASE_MS) return this.#lease.end();

    const lanes = await this.#shareLanes();
    if (this.#toFree && this.#lease.valid) {
      this.#toFree = false;
      const { cleared, lowest_seq } = await this.#deliveries.free();
      this.#reader.starts.freed(Number(lowest_seq ?? Infinity));
      this.#toFree ||= cleared > 0;
      this.#pace.readNow();
    }
    this.#workload.startParcels();
    if (this.#workload.hasRoom && this.#pace.readAt <= performance.now()) await this.#read(lanes);
  }

  /** Moves towards this process's fair share of the lanes, and returns the ones to read from. */
  async #shareLanes(): Promise<readonly number[]> {
    const lease = this.#lease;
    if (!lease.taken || this.#toClaim) {
      this.#toClaim = false;
      await lease.keep();
    }
    const surplus = lease.lanes.length - lease.share;
    if (surplus <= 0) return lease.lanes;

    // A lane changes hands only when nothing of it is in flight. One with a slow call goes last.
    const since = this.#workload.busySince();
    const now = performance.now();
    const leaving = lease.lanes
      .toSorted((a, b) => (since.get(b) ?? now) - (since.get(a) ?? now))
      .slice(0, surplus);
    const idle = leaving.filter((lane) => !since.has(lane));
    if (idle.length > 0) await lease.keep(idle);
    return lease.lanes.filter((lane) => !leaving.includes(lane));
  }

  async #read(lanes: readonly number[]): Promise<void> {
    const paced = this.#pace.beginRead(performance.now());
    const retries = this.#workload.retriesWaiting ? 'never erred' : paced;
    if (!this.#lease.valid || lanes.length === 0) return;

    const { term } = this.#lease;
    const current = (): boolean =>
      this.#lease.valid && this.#lease.term === term && !this.source.stopping.aborted;
    const foundWork = await this.#reader.read(lanes, retries, current);
    this.#pace.endRead(performance.now(), foundWork);
  }

  #lookAgain(): void {
    this.#pace.readNow();
    this.#alarm.ring();
  }

  #idleMs(): number {
    return this.#workload.empty ? performance.now() - this.#neededAt : 0;
  }

  #finished(): boolean {
    if (this.source.overdue.aborted) return !this.#workload.calling;
    return this.source.stopping.aborted ? this.#workload.empty : this.#idleMs() >= KEEP_JOB_MS;
  }

  #nextStepInMs(): number {
    if (this.#finished()) return 0;
    if (this.source.stopping.aborted) return LOCKED_ROW_PAUSE_MS;
    if (!this.#lease.taken) return KEEP_JOB_MS - this.#idleMs();
    return Math.min(
      this.#toFree && this.#lease.valid ? 0 : KEEP_LEASE_MS - this.#idleMs(),
      this.#workload.hasRoom ? this.#pace.readAt - performance.now() : Infinity,
    );
  }
}
