import type { DueEvent } from '#core/sink.js';
import type { Term } from '#core/term.js';
import type { Receipt } from '../stores/keeper.js';

/** An owed delivery, as it was when it was read. */
export interface Delivery {
  readonly event: DueEvent;
  /** In which it was read. In any other, its seq may be another event's. */
  readonly term: Term;
  /** When that read began, by `performance.now()`. */
  readonly readAt: number;
  /** The owed delivery before this one in its key. */
  readonly previousSeq: string | null;
  /** A backfill may yet insert an earlier delivery of its key. */
  readonly awaitsHistory: boolean;
  readonly keyId: string | null;
  /** As `queue_of()` numbers them. */
  readonly queue: number;
  readonly attempts: number;
  readonly crashes: number;
  readonly bytes: number;
  /** It came due at a time, and not by its place in its queue. */
  readonly retry: boolean;
  /** It is being retried after an error of its own, as opposed to an outage. */
  readonly erred: boolean;
  /** The destination has confirmed it to a relay that had lost its lease. Only the flag is missing. */
  readonly confirmed: boolean;
  /** As stored for the destination, which wins over this relay's configuration. */
  readonly sideEffect: boolean;
}

/** What to record for a delivery that was not confirmed. */
export interface Setback {
  readonly attempts: number;
  readonly error: string;
  /** Null fails the delivery. */
  readonly retryMs: number | null;
  /** The whole destination waits for this retry. */
  readonly outage: boolean;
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
}

/** Deliveries with the same thread must arrive in order. One without a key is alone in its own. */
export function threadOf({ keyId, event }: Delivery): string {
  return keyId ?? `#${event.seq}`;
}

/** A lane's live deliveries, and those that are owed through a reset or a backfill. */
export const queuesOf = (lane: number): number[] => [lane * 2, lane * 2 + 1];
export const isHistory = (queue: number): boolean => queue % 2 === 1;
export const laneOf = (queue: number): number => queue >> 1;
