import { setTimeout as sleep } from 'node:timers/promises';
import { Alarm, describeError, Trouble } from '#core';
import { type Due, LeasedDeliveries } from '#store/delivering';
import type { Lease, Share } from '../lease.js';
import type { Route, Source } from '../source.js';
import type { Keeper } from '../stores/keeper.js';
import type { ByteBudget } from './byte-budget.js';
import { Caution } from './caution.js';
import { Courier } from './courier.js';
import { laneOf, type Outcome } from './delivery.js';
import type { Fitter } from './fitter.js';
import { LastLook } from './last-look.js';
import { OutcomeLog } from './outcome-log.js';
import { Reader, type Reading } from './reader.js';
import { Reasons } from './reasons.js';
import { Recorder } from './recorder.js';
import type { Shaper } from './shaper.js';
import { Workload } from './workload.js';

const ENOUGH_OUTCOMES = 100;
const LOCKED_ROW_PAUSE_MS = 25;
const ERROR_PAUSE_MS = 250;
const ERROR_SHOWN_MS = 2000;

/** What all the drains of a relay have in common. */
export interface Shared {
  readonly lease: Lease;
  readonly budget: ByteBudget;
  /** Has the dispatcher look within a poll. */
  readonly stir: () => void;
  /** For the drain of one endpoint, which works in its destination's lanes and has a back-off of its own. */
  readonly lent?: {
    readonly share: Share;
    readonly deliveries: LeasedDeliveries;
    readonly log: OutcomeLog;
    /** The most that the next read should bring. */
    readonly rows: () => number;
  };
}

/**
 * Delivers one destination's events from the lanes that this process holds: read what is due, check
 * the order, hand it to the sink, record what came of it. Reading, calls and recording run beside
 * each other, so a slow call delays only the keys that are in it. It reads only when it is told of work.
 */
export class Drain {
  readonly #alarm = new Alarm();
  readonly #toRecord = new Alarm();
  readonly #share: Share;
  readonly #deliveries: LeasedDeliveries;
  readonly #recorder: Recorder;
  readonly #workload: Workload;
  readonly #caution: Caution;
  readonly #trouble: Trouble;
  readonly #log: OutcomeLog;
  readonly #reader: Reader;
  readonly #reasons = new Reasons();
  #awaitsTick = false;
  /** The source would give it nothing, as in a pause or an outage. */
  #closed = false;
  #toFree = false;
  #stepping = false;
  #lastError = { message: '', at: -Infinity };

  constructor(
    private readonly source: Source,
    private readonly route: Route,
    private readonly keeper: Keeper,
    shaper: Shaper,
    fitter: Fitter | undefined,
    private readonly shared: Shared,
  ) {
    const { name: destination, concurrency = route.sink.concurrency ?? 1 } = route.destination;
    const { lent } = shared;
    this.#log = lent?.log ?? new OutcomeLog(source.logger, destination);
    this.#trouble = new Trouble(source.logger, 'warn', 'cannot read or record deliveries', {
      destination,
    });
    this.#caution = new Caution(route.destination.maxAttempts !== undefined || lent !== undefined);
    this.#share = lent?.share ?? shared.lease.shareOf(destination, () => this.#sharesChanged());
    this.#deliveries =
      lent?.deliveries ??
      new LeasedDeliveries(
        source.work,
        source.gathering,
        route.destination,
        shared.lease.id,
        (event) => source.telemetry.tell(event),
      );
    this.#recorder = new Recorder(this.#deliveries, route.destination, source.logger);

    const courier = new Courier(
      source,
      route,
      keeper,
      shaper,
      fitter,
      this.#deliveries,
      new LastLook(this.#deliveries, () => this.#workload.busy),
      this.#share,
      (error) => this.#noteError(error),
    );
    // A limit that the user set is never passed.
    const limited = route.destination.concurrency ?? route.destination.rateLimit;
    const spareAfterMs = limited ? Infinity : (route.sink.spareCallAfterMs ?? Infinity);
    this.#workload = new Workload(courier, {
      concurrency,
      spareAfterMs,
      retriesTogether: () => this.#caution.retriesTogether,
      onRoom: (unsent) => (unsent || this.#caution.wary ? this.#readNow() : this.#alarm.ring()),
      onOutcome: (outcome) => this.#ended(outcome),
    });
    const rows = Math.max(courier.batchSize, 8) * concurrency;
    this.#reader = new Reader(source.term, this.#deliveries, this.#workload, shared.budget, rows);
    source.stopping.addEventListener('abort', () => this.#alarm.ring());
  }

  /** Why it cannot work with the source at present, if it cannot. */
  get error(): string | undefined {
    const { message, at } = this.#lastError;
    return performance.now() - at < ERROR_SHOWN_MS ? message : undefined;
  }

  /** It has nothing in hand, and knows of nothing to do. */
  get idle(): boolean {
    const told = this.#toFree || this.#reasons.readAt < Infinity;
    return this.#workload.empty && !this.#stepping && !told;
  }

  /** A delivery has become ready, in any relay's lane. */
  arrived(queue: number, seq: number): void {
    if (this.#workload.busySeqs.has(seq)) return;
    this.#reader.starts.found(queue, seq);
    if (!this.#share.lanes.includes(laneOf(queue))) return;
    this.#caution.arrived(seq);
    if (this.#closed) return this.shared.stir();
    this.#reasons.name(seq);
    this.#alarm.ring();
  }

  /** Takes what the dispatcher saw for this destination. Returns whether that should go on looking. */
  looked(due: Due | undefined, swept: boolean, rung: boolean): boolean {
    if (swept) this.#reader.starts.swept(due?.queues);
    const opened = this.#closed && due?.open !== false;
    this.#closed = due?.open === false;
    if (!due && !opened && this.#workload.empty) return false;

    const { lanes } = this.#share;
    // Behind a busy delivery there may be more. That can wait for a moment, unless it was rung for.
    const urgent = rung || performance.now() - this.#workload.heldSince > this.source.config.pollMs;
    const ready = due?.queues?.some(
      ([queue, seq]) =>
        lanes.includes(laneOf(queue)) && (urgent || !this.#workload.busySeqs.has(seq)),
    );
    const owed = ready === true || (due?.retry_ms ?? Infinity) <= 0;
    const continues = this.route.destination.onFailure === 'continue';
    const toFree = due !== undefined && (due.to_free || (due.to_pass && continues));
    this.#toFree ||= toFree;
    if (opened || (owed && !this.#closed)) this.#reasons.suspect();
    this.#alarm.ring();
    return toFree || (owed && !due?.stopped) || !this.#workload.empty;
  }

  /** Works until the relay stops, and then hands its lanes back. */
  async run(): Promise<void> {
    let ended = false;
    const recording = this.#repeat(
      () => ended,
      async () => this.#toRecord.sleep(await this.#record()),
    );
    await this.#repeat(
      () => this.#finished(),
      async () => {
        this.#stepping = true;
        await this.#step().finally(() => (this.#stepping = false));
        await this.#alarm.sleep(this.#nextStepInMs());
      },
    );
    ended = true;
    this.#toRecord.ring();
    await recording;
    // Another destination's last call may take long. If this fails, they go with the lease.
    await this.#giveUp(this.#share.lanes).catch(() => undefined);
  }

  async #repeat(ended: () => boolean, step: () => Promise<unknown>): Promise<void> {
    while (!ended()) {
      try {
        await step();
      } catch (error) {
        this.#noteError(error);
        await sleep(ERROR_PAUSE_MS);
        this.#readNow();
        if (this.source.overdue.aborted) return;
      }
    }
  }

  #noteError(error: unknown): void {
    this.#lastError = { message: describeError(error), at: performance.now() };
    this.#trouble.report({ error: this.#lastError.message });
  }

  #sharesChanged(): void {
    if (this.#reader.starts.of(this.#share.lanes).size > 0) this.#reasons.suspect();
    this.#alarm.ring();
    this.shared.stir();
  }

  /** A trickle of confirmations is recorded together with those of the other destinations. */
  #ended(outcome: Outcome): void {
    if (!outcome.uncalled) {
      this.#log.add(outcome);
      if (this.#caution.count(outcome, performance.now())) this.#workload.recall();
    }
    const enough = this.#workload.outcomes.length >= ENOUGH_OUTCOMES;
    if (enough || outcome.setback || outcome.delivery.sideEffect || this.#reasons.starved)
      return this.#toRecord.ring();
    if (this.#awaitsTick) return;
    this.#awaitsTick = true;
    void this.source.gathering.nextTick().then(() => {
      this.#awaitsTick = false;
      this.#toRecord.ring();
    });
  }

  /** Returns how long to wait before it is called again. */
  async #record(): Promise<number> {
    const { length } = this.#workload.outcomes;
    if (length === 0) return Infinity;
    const settled = await this.#workload.settle((some) => this.#store(some));
    if (settled > 0) {
      this.#reasons.settled();
      this.#alarm.ring();
      // There may be retries to wait for now, or deliveries to free.
      this.shared.stir();
    }
    return settled < length ? LOCKED_ROW_PAUSE_MS : Infinity;
  }

  /** Returns the outcomes that could not be recorded yet. */
  async #store(outcomes: readonly Outcome[]): Promise<Outcome[]> {
    await this.keeper.count(outcomes.flatMap(({ receipt }) => receipt ?? []));
    return this.#recorder.record(outcomes.filter(({ receipt }) => !receipt || receipt.counted));
  }

  async #step(): Promise<void> {
    if (this.source.stopping.aborted) return;
    const lanes = await this.#shedLanes();
    if (this.#toFree && this.#mayWork) {
      this.#toFree = false;
      const { cleared, lowest_seq } = await this.#deliveries.free();
      if (lowest_seq !== null) this.#reader.starts.freed(Number(lowest_seq));
      this.#toFree ||= cleared > 0;
      if (cleared > 0) this.#reasons.suspect();
    }
    this.#workload.startParcels();
    if (this.#workload.hasRoom && this.#reasons.readAt <= performance.now())
      await this.#read(lanes);
  }

  /** Gives up the lanes beyond this process's fair share, and returns the ones to read from. */
  async #shedLanes(): Promise<readonly number[]> {
    const share = this.#share;
    const surplus = share.lanes.length - share.fair;
    if (surplus <= 0) return share.lanes;

    // Calls that wait for a consumer may never end by themselves.
    const { waits } = this.route.sink;
    if (waits) this.#workload.recall();

    // A lane changes hands only when nothing of it is in flight. One with a slow call goes last.
    const since = this.#workload.busySince();
    const now = performance.now();
    const leaving = share.lanes
      .toSorted((a, b) => (since.get(b) ?? now) - (since.get(a) ?? now))
      .slice(0, surplus);
    await this.#giveUp(leaving.filter((lane) => !since.has(lane)));
    if (waits && share.lanes.length > share.fair) return [];
    return share.lanes.filter((lane) => !leaving.includes(lane));
  }

  async #giveUp(lanes: readonly number[]): Promise<void> {
    if (lanes.length > 0 && !this.shared.lent)
      await this.shared.lease.giveUp(this.route.destination.name, lanes);
  }

  async #read(lanes: readonly number[]): Promise<void> {
    const { lease, stir } = this.shared;
    const { term } = lease;
    const current = (): boolean =>
      lease.valid && lease.term === term && !this.source.stopping.aborted;

    const end = this.#reasons.begin(this.#workload.busySeqs);
    if (!this.#mayWork || lanes.length === 0) return;

    const { plans, againAt } = this.#caution.plan(performance.now(), lanes.length);
    if (againAt < Infinity) this.#reasons.suspect(againAt);
    const all: Reading[] = [];
    for (const planned of plans) {
      const { retriesWaiting } = this.#workload;
      if (retriesWaiting && planned.takes === 'backlog') continue;
      // Ranks 0 and 1 have not erred.
      const retryRows = planned.retryRows.slice(0, retriesWaiting ? 2 : undefined);
      const rows = Math.min(planned.rows, this.shared.lent?.rows() ?? Infinity);
      const reading = await this.#reader.read(lanes, { ...planned, rows, retryRows }, current);
      if (!reading) continue;
      this.#caution.read(planned, reading.batch, performance.now());
      all.push(reading);
    }
    end(
      all.flatMap(({ batch }) => batch),
      all.some(({ progressed }) => progressed),
    );
    if (this.#reasons.starved) this.#toRecord.ring();
    stir();
  }

  get #mayWork(): boolean {
    return this.shared.lease.valid && this.#share.lanes.length > 0;
  }

  #readNow(): void {
    this.#reasons.suspect();
    this.#alarm.ring();
  }

  #finished(): boolean {
    if (this.source.overdue.aborted) return !this.#workload.calling;
    return this.source.stopping.aborted && this.#workload.empty;
  }

  #nextStepInMs(): number {
    if (this.#finished()) return 0;
    if (this.source.stopping.aborted) return LOCKED_ROW_PAUSE_MS;
    if (this.#toFree && this.#mayWork) return 0;
    return this.#workload.hasRoom ? this.#reasons.readAt - performance.now() : Infinity;
  }
}
