/** An event as the outbox holds it. Big numbers and JSON stay text, so no digit is lost. */
export interface StoredEvent {
  readonly seq: string;
  readonly id: string;
  readonly type: string;
  readonly schemaVersion: number;
  readonly key: string | null;
  readonly keyVersion: string | null;
  readonly payloadJson: string;
  readonly metadataJson: string;
  readonly tombstone: boolean;
  readonly origin: string | null;
  /** ISO 8601 in UTC, to the microsecond. */
  readonly occurredAt: string;
  readonly recordedAt: string;
}

/** An event on its way to one destination. */
export interface DueEvent extends StoredEvent {
  /** 1 at first and after a reset, and one more after each error. */
  readonly attempt: number;
  /** The same on a retry, and higher after a reset: a deduplication id must include it. */
  readonly generation: number;
}

export interface WriteContext {
  readonly destination: string;
  /** Its first name, if it was renamed. Derive ids from this, so that a rename changes none. */
  readonly firstName?: string;
  /** Tells this outbox from any other. */
  readonly outboxId: string;
  /** The time that this call has, for a server that can keep a deadline of its own. */
  readonly timeoutMs: number;
  /** Aborted when the call passes its timeout, or the relay its shutdown deadline. */
  readonly signal: AbortSignal;
}

/** What a store holds: one copy per event, or the newest snapshot per key. */
export type Keeps = 'log' | 'mirror';

/** Writes events to one kind of system. */
export interface Sink {
  /** The most events that one call takes. A destination's `batchSize` can lower it. */
  readonly batchSize: number;
  /** Calls at once, unless the destination says otherwise. They never share a key. Default 1. */
  readonly concurrency?: number;
  /** Milliseconds for a call, unless the destination says otherwise. Default 30,000. */
  readonly timeoutMs?: number;
  /**
   * When every call has been silent for this long, one more may begin, in case their connections
   * are half-open. Never for a destination that sets `concurrency` or `rateLimit`.
   */
  readonly spareCallAfterMs?: number;
  /** Text to keep out of stored errors and logs. */
  readonly secrets?: readonly string[];
  /** Set by a store in which a repeat overwrites. Only such a sink is sent erased events. */
  readonly keeps?: Keeps;

  /**
   * Resolves once every event is safely there. Events come in order and may be repeats.
   * On a rejection none counts as delivered, and the relay halves the batch to find the cause,
   * so a sink must not let an event land when an earlier one of its key did not.
   */
  write(events: readonly DueEvent[], context: WriteContext): Promise<void>;

  close?(): void | Promise<void>;
}

/** A sink whose store keeps a record of what it has applied, and can be given it all again. */
export interface ReplayingSink extends Sink {
  /** Readies the store for the replay that was asked for. Returns its epoch, if it is still wanted. */
  prepareReplay(outboxId: string, firstName: string): Promise<string | undefined>;
}

/** Thrown by a sink or handler: this event will never be accepted as it is. Its delivery fails. */
export class Refusal extends Error {
  override readonly name = 'Refusal';
}

/** Thrown by a sink or handler: no event would be accepted now. The whole destination backs off. */
export class Outage extends Error {
  override readonly name = 'Outage';
  /** How long the destination asked to be left alone. */
  readonly retryAfterMs: number | undefined;

  constructor(message: string, options: ErrorOptions & { retryAfterMs?: number } = {}) {
    super(message, options);
    this.retryAfterMs = options.retryAfterMs;
  }
}

/** An outage that the relay brings about and ends by itself, so it counts as no attempt. */
export class Interlude extends Outage {}

/** Thrown by a sink or handler: try this event again after a while. Only its key waits. */
export class RetryLater extends Error {
  override readonly name = 'RetryLater';

  /** `retryAfterMs` can be up to 30 days. */
  constructor(
    readonly retryAfterMs: number,
    message = `Asked to be tried again in ${retryAfterMs} ms`,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** This process does not know the event's type or version. Its key waits, and no attempt counts. */
export class UnknownEvent extends Error {
  override readonly name = 'UnknownEvent';
}
