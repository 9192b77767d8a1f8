import type { Deliveries } from './deliveries.js';
import type { Delivery } from './delivery.js';
import type { Lease } from './lease.js';

/** A delivery fails once the process has ended during this many watched calls with it. */
export const MAX_CRASHES = 3;

const lines = new WeakMap<object, Promise<unknown>>();

function inTurn<T>(line: object, work: () => Promise<T>): Promise<T> {
  const turn = (lines.get(line) ?? Promise.resolve()).then(work);
  lines.set(
    line,
    turn.catch(() => undefined),
  );
  return turn;
}

/**
 * Finds an event that ends the process. It costs two more writes per call, so it watches only
 * after a crash, and events that are already under suspicion.
 */
export function watchingForCrashes<T>(
  deliveries: Deliveries,
  lease: Lease,
  call: readonly Delivery[],
  send: () => Promise<T>,
): Promise<T> {
  const crashes = call[0]?.crashes ?? 0;
  if (crashes === 0 && !lease.followsCrash) return send();

  async function watched(): Promise<T> {
    try {
      await deliveries.recordCall(call, 'begins');
      return await send();
    } finally {
      // Recording the outcome clears the count too, so losing this write loses nothing.
      await deliveries.recordCall(call, 'returned').catch(() => undefined);
    }
  }

  if (crashes < MAX_CRASHES - 1) return watched();
  // Last chances take turns across the process, so that an event which was only in flight beside
  // the guilty one gets to return. A destination has one place in that line, so none can hog it.
  return inTurn(lease, () => inTurn(process, watched));
}
