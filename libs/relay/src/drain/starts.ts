import type { Delivery } from '#store/delivering';
import { laneOf } from './delivery.js';

const QUEUES = 32;

/**
 * The queues that may hold something, and where a read starts in each, so that it need not walk over the delivered
 * rows that vacuum has not removed. A start decides nothing: a delivery below it is found by the next sweep.
 */
export class Starts {
  #byQueue = new Map<number, number>();
  /** What was found since the last sweep. The next one may have begun before that. */
  #found = new Map<number, number>();
  /** The same since the read that is under way began. */
  #foundMeanwhile: Map<number, number> | undefined;

  of(lanes: readonly number[]): Map<number, number> {
    return new Map([...this.#byQueue].filter(([queue]) => lanes.includes(laneOf(queue))));
  }

  /** Call it before a read, and what it returns with all that is unsettled or was read. */
  prepare(): (owed: readonly Delivery[]) => void {
    // A sweep during the read replaces the map, and so is not undone by what the read saw.
    const byQueue = this.#byQueue;
    const meanwhile = (this.#foundMeanwhile = new Map<number, number>());
    return (owed) => {
      const lowest = new Map<number, number>();
      for (const { queue, event, retry } of owed)
        if (!retry) lower(lowest, queue, Number(event.seq));
      for (const [queue, seq] of lowest)
        byQueue.set(queue, Math.min(seq, meanwhile.get(queue) ?? seq));
      this.#foundMeanwhile = undefined;
    };
  }

  /** Takes the first ready delivery of each queue that has one. */
  swept(firsts: Iterable<[queue: number, seq: number]> | null | undefined): void {
    if (!firsts && this.#byQueue.size === 0) return;
    this.#byQueue = new Map(firsts);
    for (const [queue, seq] of this.#found) lower(this.#byQueue, queue, seq);
    this.#found = new Map();
  }

  found(queue: number, seq: number): void {
    for (const starts of [this.#byQueue, this.#found, this.#foundMeanwhile])
      if (starts) lower(starts, queue, seq);
  }

  /** Deliveries from this seq on are no longer held. */
  freed(seq: number): void {
    for (let queue = 0; queue < QUEUES; queue++) this.found(queue, seq);
  }
}

function lower(starts: Map<number, number>, queue: number, seq: number): void {
  starts.set(queue, Math.min(starts.get(queue) ?? Infinity, seq));
}
