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
 * Keys that start with a delivery that erred get parcels of their own, `retrySize` of them in each, in case one hangs again.
 */
export function pack(
  deliveries: readonly Delivery[],
  batchSize: number,
  retrySize = 1,
): Delivery[][] {
  const parcels: Delivery[][] = [];
  const byThread = new Map<string, Delivery[]>();
  const open = new Map<boolean, Delivery[]>();
  for (const delivery of deliveries) {
    const { erred } = delivery;
    let parcel = byThread.get(threadOf(delivery));
    if (!parcel) {
      parcel = open.get(erred);
      if (!parcel || parcel.length >= Math.min(batchSize, erred ? retrySize : Infinity)) {
        parcels.push((parcel = []));
        open.set(erred, parcel);
      }
    }
    parcel.push(delivery);
    byThread.set(threadOf(delivery), parcel);
  }
  return parcels;
}
