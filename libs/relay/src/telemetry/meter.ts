import type { Delivery } from '#store/delivering';
import { isHistory, type Setback } from '../drain/delivery.js';
import type { Source } from '../source.js';
import type { Buckets } from './histograms.js';
import { timeParser } from './parse-time.js';

const OUTCOMES = ['retrying', 'outage', 'failed'] as const;

/** Counts what one destination's calls come to. */
export class Meter {
  readonly #latency: Buckets;
  readonly #calls: Buckets;
  readonly #parseTime = timeParser();

  constructor(
    private readonly source: Source,
    private readonly destination: string,
  ) {
    const { latency, calls, delivered, errors } = source.telemetry.metrics;
    this.#latency = latency.add(destination);
    this.#calls = calls.add(destination);
    // A series that starts at its first event would hide that one from rate().
    delivered.inc({ destination }, 0);
    for (const outcome of OUTCOMES) errors.inc({ destination, outcome }, 0);
  }

  called(ms: number): void {
    this.#calls.observe(ms / 1000);
  }

  confirmed(call: readonly Delivery[]): void {
    const { destination } = this;
    const { heartbeat, telemetry } = this.source;
    const now = Date.now();
    let oldest = Infinity;
    for (const delivery of call) {
      if (!isLive(delivery)) continue;
      const recordedAt = this.#parseTime(delivery.event.recordedAt);
      oldest = Math.min(oldest, recordedAt);
      // The source's clock may be ahead of this one.
      this.#latency.observe(Math.max(0, now - recordedAt) / 1000);
    }
    telemetry.metrics.delivered.inc({ destination }, call.length);
    heartbeat.count(destination, { delivered: call.length, oldest });
  }

  erred({ retryMs, outage }: Setback): void {
    const outcome = retryMs === null ? 'failed' : outage ? 'outage' : 'retrying';
    this.source.telemetry.metrics.errors.inc({ destination: this.destination, outcome });
  }
}

/** Not history, and not an event that was told to wait for its `deliverAt`. */
function isLive({ queue, retry, attempts }: Delivery): boolean {
  return !isHistory(queue) && !(retry && attempts === 0);
}
