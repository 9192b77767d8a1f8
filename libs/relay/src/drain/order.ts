import type { Blockage, Delivery } from '#store/delivering';
import { threadOf } from './delivery.js';

/**
 * The one rule that gives the order: a delivery may go only if every earlier owed delivery of its
 * key goes ahead of it. `batch` is in seq order.
 */
export function checkOrder(batch: readonly Delivery[]): {
  sendable: Delivery[];
  blockages: Blockage[];
  /** Next in their keys, unless a backfill inserts an earlier one. */
  early: Delivery[];
} {
  const sendable = new Map<string, Delivery>();
  const blockages = new Map<string, Blockage>();
  const early: Delivery[] = [];
  for (const delivery of batch) {
    const { previousSeq, awaitsHistory, event } = delivery;
    if (previousSeq === null || sendable.has(previousSeq)) {
      if (awaitsHistory) early.push(delivery);
      else sendable.set(event.seq, delivery);
    } else if (!blockages.has(threadOf(delivery))) {
      blockages.set(threadOf(delivery), { blockerSeq: previousSeq, firstSeq: event.seq });
    }
  }
  return { sendable: [...sendable.values()], blockages: [...blockages.values()], early };
}

/**
 * Splits deliveries into parcels that can be sent at the same time, because no two share a key.
 * A key that starts with a delivery that erred gets a parcel of its own, in case it hangs again.
 */
export function pack(deliveries: readonly Delivery[], batchSize: number): Delivery[][] {
  const parcels: Delivery[][] = [];
  const byThread = new Map<string, Delivery[]>();
  let open: Delivery[] | undefined;
  for (const delivery of deliveries) {
    let parcel = byThread.get(threadOf(delivery));
    if (!parcel && !delivery.erred && open && open.length < batchSize) parcel = open;
    if (!parcel) {
      parcels.push((parcel = []));
      if (!delivery.erred) open = parcel;
    }
    parcel.push(delivery);
    byThread.set(threadOf(delivery), parcel);
  }
  return parcels;
}
