import { setTimeout as sleep } from 'node:timers/promises';
import type { Destination } from '#core/config';
import type { LeasedDeliveries } from '#store/delivering';
import { inTurn } from '../in-turn.js';

/** How long a waiting call goes without asking whether it is still wanted. */
const LONGEST_SLEEP_MS = 500;

type RateLimit = NonNullable<Destination['rateLimit']>;

/** A batch arrives all at once, so it may hold only a tenth of what a period allows. */
export function largestBatch(limit: RateLimit | undefined): number {
  return limit ? Math.ceil(limit.events / 10) : Infinity;
}

/** Waits until the destination's rate limit, which all relays share, has room for these events. */
export async function waitForRoom(
  deliveries: LeasedDeliveries,
  limit: RateLimit,
  events: number,
  wanted: () => boolean,
): Promise<void> {
  const costMs = (events * limit.perMs) / limit.events;
  const dueAt = await inTurn(deliveries, async () => {
    while (wanted()) {
      const { booked, wait_ms: waitMs } = await deliveries.bookCall(costMs, limit.perMs);
      if (booked) return performance.now() + waitMs;
      await sleep(Math.min(waitMs, LONGEST_SLEEP_MS));
    }
    return 0;
  });
  if (dueAt > performance.now()) await sleep(dueAt - performance.now());
}
