import type { Delivery } from '#store/delivering';
import { isHistory, queuesOf } from './delivery.js';

/** A lower seq often commits a moment after a higher one, and should not have to wait for a sweep. */
const MARGIN = 200;

/** Where a destination's ready deliveries began, when the dispatcher looked at all of them. */
export interface Sweep {
  readonly newestSeq: number;
  /** By queue. One that is missing was empty. */
  readonly firstSeqs: ReadonlyMap<number, number>;
}

/**
 * Where a read starts in each queue, so that it need not walk over the delivered rows that vacuum has
 * not removed. A start decides nothing: a delivery below it is found by the next sweep.
 */
export class Starts {
  #byQueue = new Map<number, number>();
  /** For the queues that have no start of their own. */
  #otherwise = { live: 0, history: 0 };
  /** Since the last sweep. The next may have begun before they were freed. */
  #lowestFreed = Infinity;

  /** The queues of these lanes that may hold something, with their starts. */
  of(lanes: readonly number[]): Map<number, number> {
    const starts = new Map<number, number>();
    for (const queue of lanes.flatMap(queuesOf)) {
      const start =
        this.#byQueue.get(queue) ?? this.#otherwise[isHistory(queue) ? 'history' : 'live'];
      if (start < Infinity) starts.set(queue, start - MARGIN);
    }
    return starts;
  }

  /** Call it before a read, and what it returns with all that is unsettled or was read. */
  prepare(): (owed: readonly Delivery[]) => void {
    // A sweep during the read replaces the map, and so is not undone by what the read saw.
    const byQueue = this.#byQueue;
    return (owed) => {
      const lowest = new Map<number, number>();
      for (const { queue, event, retry } of owed) {
        if (!retry) lowest.set(queue, Math.min(lowest.get(queue) ?? Infinity, Number(event.seq)));
      }
      for (const [queue, seq] of lowest) byQueue.set(queue, seq);
    };
  }

  swept({ newestSeq, firstSeqs }: Sweep): void {
    this.#byQueue = new Map(firstSeqs);
    this.#otherwise = { live: newestSeq + 1, history: Infinity };
    this.freed(this.#lowestFreed);
    this.#lowestFreed = Infinity;
  }

  /** Deliveries from this seq on are no longer held. */
  freed(seq: number): void {
    this.#lowestFreed = Math.min(this.#lowestFreed, seq);
    for (const [queue, start] of this.#byQueue) this.#byQueue.set(queue, Math.min(start, seq));
    const { live, history } = this.#otherwise;
    this.#otherwise = { live: Math.min(live, seq), history: Math.min(history, seq) };
  }
}
