import type { Delivery } from '#store/delivering';
import type { Courier } from './courier.js';
import { laneOf, type Outcome } from './delivery.js';
import { pack } from './order.js';

/** A smaller read is quick enough to wait for. */
const READ_AHEAD_FROM_ROWS = 500;

interface Options {
  /** There is an outcome to record. */
  readonly onOutcome: (outcome: Outcome) => void;
  /** A parcel has ended, so there may be room for more. */
  readonly onRoom: () => void;
  readonly concurrency: number;
  /** When every call has been silent for this long, one more may begin. */
  readonly spareAfterMs: number;
}

interface Parcel {
  readonly deliveries: readonly Delivery[];
  readonly current: () => boolean;
}

/** The deliveries that were read and are not settled yet: queued, with the sink, or to be recorded. */
export class Workload {
  /** With the time at which each was read. */
  readonly #busy = new Map<Delivery, number>();
  readonly #queue: Parcel[] = [];
  /** These get at most half of the calls, so that events which keep hanging cannot take them all. */
  readonly #retries: Parcel[] = [];
  /** With the time at which each began, or last got an answer. */
  readonly #running = new Map<Parcel, number>();
  #outcomes: Outcome[] = [];
  #outages = 0;
  #heldBytes = 0;
  #grewAt = 0;
  /** In a backlog, the next batch is read while the calls are under way. */
  #readsAhead = false;

  constructor(
    private readonly courier: Courier,
    private readonly options: Options,
  ) {}

  get busy(): Delivery[] {
    return [...this.#busy.keys()];
  }

  get heldBytes(): number {
    return this.#heldBytes;
  }

  /** When it last took on a delivery. */
  get grewAt(): number {
    return this.#grewAt;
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

  /** Call it before a read. What that brings is sent only while `current` holds and no outage follows. */
  prepare(current: () => boolean): (deliveries: readonly Delivery[]) => void {
    const outages = this.#outages;
    const stillCurrent = (): boolean => outages === this.#outages && current();
    return (deliveries) => {
      const now = performance.now();
      if (deliveries.length > 0) this.#grewAt = now;
      this.#readsAhead = deliveries.length >= READ_AHEAD_FROM_ROWS;
      for (const delivery of deliveries) {
        this.#busy.set(delivery, now);
        this.#heldBytes += delivery.bytes;
      }
      for (const parcel of pack(deliveries, this.courier.batchSize)) {
        (parcel[0]?.erred ? this.#retries : this.#queue).push({
          deliveries: parcel,
          current: stillCurrent,
        });
      }
      this.startParcels();
    };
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
    if (this.#busy.delete(delivery)) this.#heldBytes -= delivery.bytes;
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
    const retrying = [...this.#running.keys()].filter(({ deliveries }) => deliveries[0]?.erred);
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
        if (outcome.setback?.outage) this.#outages++;
        this.#outcomes.push(outcome);
        this.options.onOutcome(outcome);
      }
    };
    try {
      await this.courier.run({ parcel: deliveries, wanted: current, report });
    } finally {
      for (const delivery of unsent) this.#release(delivery);
      this.#running.delete(parcel);
      this.startParcels();
      this.options.onRoom();
    }
  }
}
