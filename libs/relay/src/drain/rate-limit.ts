import { setTimeout as sleep } from 'node:timers/promises';
import type { Destination } from '#core/config/destination.js';
import { inTurn } from '../in-turn.js';
import type { Deliveries } from './deliveries.js';

/** How long a waiting call goes without asking whether it is still wanted. */
const LONGEST_SLEEP_MS = 500;

/** Waits until the destination's rate limit, which all relays share, has room for these events. */
export async function waitForRoom(
  deliveries: Deliveries,
  limit: NonNullable<Destination['rateLimit']>,
  events: number,
  wanted: () => boolean,
): Promise<void> {
  const costMs = (events * limit.perMs) / limit.events;
  const dueAt = await inTurn(deliveries, async () => {
    while (wanted()) {
      const { booked, waitMs } = await deliveries.bookCall(costMs);
      if (booked) return performance.now() + waitMs;
      await sleep(Math.min(waitMs, LONGEST_SLEEP_MS));
    }
    return 0;
  });
  if (dueAt > performance.now()) await sleep(dueAt - performance.now());
}
