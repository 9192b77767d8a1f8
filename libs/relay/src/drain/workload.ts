import type { Delivery } from '#store/delivering';
import type { Courier } from './courier.js';
import { laneOf, type Outcome } from './delivery.js';
import { pack } from './order.js';

/** A smaller read is quick enough to wait for. */
const READ_AHEAD_FROM_ROWS = 500;

interface Options {
  /** There is an outcome to record. */
  readonly onOutcome: (outcome: Outcome) => void;
  /** A parcel has ended, so there may be room for more. What it left `unsent` has to be read again. */
  readonly onRoom: (unsent: boolean) => void;
  readonly retriesTogether: () => number;
  readonly concurrency: number;
  /** When every call has been silent for this long, one more may begin. */
  readonly spareAfterMs: number;
}

interface Parcel {
  readonly deliveries: readonly Delivery[];
  readonly current: () => boolean;
  /** It is a retry, or comes from among events that err. */
  readonly suspect: boolean;
}

/** The deliveries that were read and are not settled yet: queued, with the sink, or to be recorded. */
export class Workload {
  /** With the time at which each was read. */
  readonly #busy = new Map<Delivery, number>();
  readonly #busySeqs = new Set<number>();
  readonly #queue: Parcel[] = [];
  /** These get at most half of the calls, so that events which keep hanging cannot take them all. */
  readonly #retries: Parcel[] = [];
  /** With the time at which each began, or last got an answer. */
  readonly #running = new Map<Parcel, number>();
  #outcomes: Outcome[] = [];
  #recalls = 0;
  #heldBytes = 0;
  /** In a backlog, the next batch is read while the calls are under way. */
  #readsAhead = false;

  constructor(
    private readonly courier: Courier,
    private readonly options: Options,
  ) {}

  get busy(): Delivery[] {
    return [...this.#busy.keys()];
  }

  get busySeqs(): ReadonlySet<number> {
    return this.#busySeqs;
  }

  get heldBytes(): number {
    return this.#heldBytes;
  }

  /** When its oldest delivery was read. */
  get heldSince(): number {
    return this.#busy.values().next().value ?? Infinity;
  }

  get empty(): boolean {
    return this.#busy.size === 0;
  }

  get calling(): boolean {
    return this.#running.size > 0;
  }

  /** Not while an outage is unrecorded: until then, a read would not know to pause. */
  get hasRoom(): boolean {
    return (
      this.#queue.length === 0 &&
      (this.#readsAhead || this.#mayCall()) &&
      !this.#outcomes.some(({ setback }) => setback?.outage)
    );
  }

  get retriesWaiting(): boolean {
    return this.#retries.length > 0;
  }

  /** Those that are not recorded yet. */
  get outcomes(): readonly Outcome[] {
    return this.#outcomes;
  }

  /** When each lane's oldest busy delivery was read. */
  busySince(): Map<number, number> {
    const lanes = new Map<number, number>();
    for (const [{ queue }, readAt] of this.#busy)
      if (!lanes.has(laneOf(queue))) lanes.set(laneOf(queue), readAt);
    return lanes;
  }

  /** Call it before a read. What that brings is sent only while `current` holds and nothing recalls it. */
  prepare(current: () => boolean): (deliveries: readonly Delivery[], suspect: boolean) => void {
    const recalls = this.#recalls;
    const stillCurrent = (): boolean => recalls === this.#recalls && current();
    return (deliveries, allSuspect) => {
      const now = performance.now();
      this.#readsAhead = deliveries.length >= READ_AHEAD_FROM_ROWS;
      for (const delivery of deliveries) {
        this.#busy.set(delivery, now);
        this.#busySeqs.add(Number(delivery.event.seq));
        this.#heldBytes += delivery.bytes;
      }
      const { batchSize } = this.courier;
      for (const parcel of pack(deliveries, batchSize, this.options.retriesTogether())) {
        const suspect = allSuspect || parcel[0]?.erred === true;
        const line = suspect ? this.#retries : this.#queue;
        line.push({ deliveries: parcel, current: stillCurrent, suspect });
      }
      this.startParcels();
    };
  }

  /** No call begins for what has been read so far. */
  recall(): void {
    this.#recalls++;
  }

  /** `record` returns the outcomes that it could not record. Their keys stay busy until it can. */
  async settle(
    record: (outcomes: readonly Outcome[]) => Promise<readonly Outcome[]>,
  ): Promise<number> {
    // They stay in the list meanwhile, so that `hasRoom` knows of an outage among them.
    const outcomes = [...this.#outcomes];
    const left = await record(outcomes);
    this.#outcomes = [...left, ...this.#outcomes.slice(outcomes.length)];
    const unsettled = new Set(left);
    for (const outcome of outcomes) if (!unsettled.has(outcome)) this.#release(outcome.delivery);
    return outcomes.length - left.length;
  }

  /** Begins the calls for which there is room. */
  startParcels(): void {
    while (this.#mayCall()) {
      const parcel = this.#nextParcel();
      if (!parcel) return;
      this.#running.set(parcel, performance.now());
      void this.#send(parcel);
    }
  }

  #release(delivery: Delivery): void {
    if (!this.#busy.delete(delivery)) return;
    this.#busySeqs.delete(Number(delivery.event.seq));
    this.#heldBytes -= delivery.bytes;
  }

  #mayCall(): boolean {
    return this.#running.size < this.options.concurrency || this.#allSilent();
  }

  #allSilent(): boolean {
    const silentSince = performance.now() - this.options.spareAfterMs;
    return [...this.#running.values()].every((heardAt) => heardAt < silentSince);
  }

  #nextParcel(): Parcel | undefined {
    if (this.#retries.length === 0) return this.#queue.shift();
    const retrying = [...this.#running.keys()].filter(({ suspect }) => suspect);
    if (retrying.length < this.options.concurrency / 2) return this.#retries.shift();
    return this.#queue.shift() ?? (this.#allSilent() ? this.#retries.shift() : undefined);
  }

  async #send(parcel: Parcel): Promise<void> {
    const { deliveries, current } = parcel;
    const unsent = new Set(deliveries);
    const report = (outcomes: readonly Outcome[]): void => {
      this.#running.set(parcel, performance.now());
      for (const outcome of outcomes) {
        unsent.delete(outcome.delivery);
        if (outcome.setback?.outage) this.recall();
        this.#outcomes.push(outcome);
        this.options.onOutcome(outcome);
      }
    };
    try {
      const retrySize = this.options.retriesTogether();
      await this.courier.run({ parcel: deliveries, retrySize, wanted: current, report });
    } finally {
      for (const delivery of unsent) this.#release(delivery);
      this.#running.delete(parcel);
      this.startParcels();
      this.options.onRoom(unsent.size > 0);
    }
  }
}
