import type { Delivery, DeliveryError } from '#store/delivering';
import type { Receipt } from '../stores/keeper.js';
import type { Verdict } from './shaper.js';

export interface Setback extends DeliveryError {
  /** The destination is to be paused. */
  readonly stops?: boolean;
  /** It fails, though the destination may be at fault. */
  readonly unproven?: boolean;
}

export interface Outcome {
  readonly delivery: Delivery;
  /** Missing if the delivery was confirmed. */
  readonly setback?: Setback;
  /** From a store that keeps a mark. */
  readonly receipt?: Receipt;
  /** For a destination that has a rule. */
  readonly verdict?: Verdict;
  /** It was left out with no call, so it says nothing of how the destination is. */
  readonly uncalled?: true;
}

/** Deliveries with the same thread must arrive in order. One without a key is alone in its own. */
export function threadOf({ keyId, event }: Delivery): string {
  return keyId ?? `#${event.seq}`;
}

/** A lane has a queue of live deliveries, and one of those that are owed through a reset or a backfill. */
export const isHistory = (queue: number): boolean => queue % 2 === 1;
export const laneOf = (queue: number): number => queue >> 1;
