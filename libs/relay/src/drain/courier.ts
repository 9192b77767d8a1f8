import { describeError } from '#core/describe-error.js';
import { Refusal } from '#core/sink.js';
import type { Route, Source } from '../source.js';
import { MAX_CRASHES, watchingForCrashes } from './crash-watch.js';
import type { Deliveries } from './deliveries.js';
import { type Delivery, type Outcome, threadOf } from './delivery.js';
import type { Lease } from './lease.js';
import { decide, isKind } from './retry.js';

const DEFAULT_TIMEOUT_MS = 30_000;

type Result = 'confirmed' | 'unsent' | { readonly error: unknown };

export interface Errand {
  readonly parcel: readonly Delivery[];
  /** Asked before every call. */
  readonly wanted: () => boolean;
  readonly report: (outcomes: readonly Outcome[]) => void;
}

/** Takes parcels to one sink, a call at a time, and finds out which event an error is about. */
export class Courier {
  readonly batchSize: number;
  readonly #timeoutMs: number;

  constructor(
    private readonly source: Source,
    private readonly route: Route,
    private readonly deliveries: Deliveries,
    private readonly lease: Lease,
  ) {
    const { destination, sink } = route;
    this.batchSize = Math.min(sink.batchSize, destination.batchSize ?? Infinity, 10_000);
    this.#timeoutMs = destination.timeoutMs ?? sink.timeoutMs ?? DEFAULT_TIMEOUT_MS;
  }

  /** A delivery for which nothing is reported was not sent, and stays owed as it was. */
  async run({ parcel, wanted, report }: Errand): Promise<void> {
    const calls = splitIntoCalls(parcel, this.batchSize);
    const stopped = new Set<string>();

    for (let next = calls.shift(); next && wanted(); next = calls.shift()) {
      const call = next.filter((delivery) => !stopped.has(threadOf(delivery)));
      if (call.length === 0) continue;
      const result = await this.#attempt(call, wanted);

      if (result === 'unsent') return;
      if (result === 'confirmed') {
        report(call.map((delivery) => ({ delivery })));
      } else if (call.length > 1 && !isKind(result.error, 'Outage')) {
        const half = Math.ceil(call.length / 2);
        calls.unshift(call.slice(0, half), call.slice(half));
      } else {
        const heads = call.filter(
          (one) => !stopped.has(threadOf(one)) && stopped.add(threadOf(one)),
        );
        report(this.#setbacks(heads, result.error));
      }
    }
  }

  async #attempt(call: readonly Delivery[], wanted: () => boolean): Promise<Result> {
    if (call[0]?.confirmed) return 'confirmed';
    if ((call[0]?.crashes ?? 0) >= MAX_CRASHES) {
      const why = `The relay's process ended ${MAX_CRASHES} times in a row while this event was being delivered.`;
      return { error: new Refusal(why) };
    }
    return watchingForCrashes(this.deliveries, this.lease, call, () =>
      wanted() ? this.#write(call) : Promise.resolve<Result>('unsent'),
    ).catch((): Result => 'unsent');
  }

  /** Ends at the deadline even if the sink ignores its signal. */
  async #write(call: readonly Delivery[]): Promise<Result> {
    const { outboxId, overdue } = this.source;
    const timeoutMs = this.#timeoutMs;
    const controller = new AbortController();
    const { signal } = controller;
    const aborted = new Promise<never>((_, reject) => {
      signal.addEventListener('abort', () => reject(signal.reason as Error));
    });
    const onOverdue = (): void => controller.abort(new Error('The relay is shutting down'));
    const timer = setTimeout(
      () => controller.abort(new Error(`The destination did not answer within ${timeoutMs} ms`)),
      timeoutMs,
    );
    overdue.addEventListener('abort', onOverdue);

    try {
      const events = call.map(({ event }) => event);
      const context = { destination: this.route.destination.name, outboxId, timeoutMs, signal };
      await Promise.race([aborted, this.route.sink.write(events, context)]);
      return 'confirmed';
    } catch (error) {
      return overdue.aborted ? 'unsent' : { error };
    } finally {
      clearTimeout(timer);
      overdue.removeEventListener('abort', onOverdue);
    }
  }

  #setbacks(heads: readonly Delivery[], cause: unknown): Outcome[] {
    const error = describeError(cause, this.route.sink.secrets);
    const chance = Math.random();
    return heads.map((delivery, index) => {
      const decision = decide(cause, delivery.attempts, this.route.destination, chance);
      // One row stands for an outage, so that resetting or skipping it ends the pause.
      return { delivery, setback: { ...decision, error, outage: decision.outage && index === 0 } };
    });
  }
}

/** Keeps the order, and gives a call of its own to each delivery that is not an ordinary one. */
function splitIntoCalls(parcel: readonly Delivery[], batchSize: number): Delivery[][] {
  const calls: Delivery[][] = [];
  let open: Delivery[] | undefined;
  for (const delivery of parcel) {
    const alone = delivery.confirmed || delivery.crashes > 0;
    if (alone || !open || open.length === batchSize) calls.push((open = []));
    open.push(delivery);
    if (alone) open = undefined;
  }
  return calls;
}
