import { within } from '#core';
import type { Delivery, LeasedDeliveries } from '#store/delivering';
import { inTurn } from '../in-turn.js';
import type { Share } from '../lease.js';

/** A delivery fails once the process has ended during this many watched calls with it. */
export const MAX_CRASHES = 3;

/** The longest that a last chance waits for other calls to end, and then keeps new ones waiting. */
const QUIET_MS = 5000;

// Shared by every destination, because what ends the process ends it for all of them.
const underWay = new Set<Promise<unknown>>();
let quiet: Promise<unknown> | undefined;

/**
 * Finds an event that ends the process. It costs two more writes per call, so it watches only
 * after a crash, and events that are already under suspicion.
 */
export function watchingForCrashes<T>(
  deliveries: LeasedDeliveries,
  share: Share,
  call: readonly Delivery[],
  send: () => Promise<T>,
): Promise<T> {
  const crashes = call[0]?.crashes ?? 0;

  async function watched(): Promise<T> {
    if (crashes === 0 && !share.followsCrash) return send();
    try {
      await deliveries.recordCall(call, 'begins');
      return await send();
    } finally {
      // Recording the outcome clears the count too, so losing this write loses nothing.
      await deliveries.recordCall(call, 'returned').catch(() => undefined);
    }
  }

  if (crashes < MAX_CRASHES - 1) return besideOthers(watched);
  // A destination has one place in the process's line, so that none can hog it.
  return inTurn(share, () => inTurn(process, () => alone(watched)));
}

async function besideOthers<T>(work: () => Promise<T>): Promise<T> {
  while (quiet) await quiet;
  const call = work();
  underWay.add(call);
  return call.finally(() => underWay.delete(call));
}

/** For a last chance, so that an event which was only in flight beside the guilty one gets to return. */
async function alone<T>(work: () => Promise<T>): Promise<T> {
  const briefly = (wait: Promise<unknown>): Promise<unknown> =>
    within(QUIET_MS, wait).catch(() => undefined);
  const othersEnded = briefly(Promise.allSettled(underWay));
  const call = othersEnded.then(work);
  quiet = othersEnded.then(() => briefly(call)).finally(() => (quiet = undefined));
  await quiet;
  return call;
}
