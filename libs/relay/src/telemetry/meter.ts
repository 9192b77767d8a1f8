import { type Delivery, isHistory } from '../drain/delivery.js';
import type { Reporter } from './reporter.js';

/** Counts what one destination's calls come to. */
export class Meter {
  constructor(
    private readonly destination: string,
    private readonly reporter: Reporter,
  ) {}

  confirmed(call: readonly Delivery[]): void {
    let oldest = Infinity;
    for (const delivery of call) {
      if (isLive(delivery)) oldest = Math.min(oldest, Date.parse(delivery.event.recordedAt));
    }
    this.reporter.add(this.destination, { delivered: call.length, oldest });
  }
}

/** Not history, and not an event that was told to wait for its `deliverAt`. */
function isLive({ queue, retry, attempts }: Delivery): boolean {
  return !isHistory(queue) && !(retry && attempts === 0);
}
