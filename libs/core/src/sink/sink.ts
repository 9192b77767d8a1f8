import type { Logger } from '../logger.js';
import type { EndpointCaller } from './endpoints.js';
import type { StoreMarks, MarkStamp } from './mark.js';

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
  /**
   * Not stored, and missing until the source first fails over or is restored, after which versions may be
   * handed out again. Of two events of a key, the one with the higher epoch is newer, whatever their versions.
   */
  readonly epoch?: number;
  /** Not stored: the span of a delivery, for a message's headers, while an OpenTelemetry SDK is loaded. */
  readonly trace?: TraceHeaders;
  /** Not stored: the destination does not choose this event. Only a mirror, or a log that `removes`, gets it, as an empty tombstone. */
  readonly leftOut?: true;
}

/** The option that turned an event down. */
export type LeftOut = 'where' | 'filter';

/** An event on its way to one destination. */
export interface DueEvent extends StoredEvent {
  /** 1 at first and after a reset, and one more after each error. */
  readonly attempt: number;
  /** The same on a retry, and higher after a reset: a deduplication id must include it. */
  readonly generation: number;
}

/** W3C Trace Context. */
export type TraceHeaders = Readonly<{ traceparent: string; tracestate?: string }>;

/** What the relay tells a sink about the destination with each call. */
export interface WriteContext {
  readonly destination: string;
  /** The name that it was registered under. Derive ids from this, so that a rename changes none. */
  readonly firstName: string;
  /** Tells this outbox from any other. */
  readonly outboxId: string;
  /** The outbox's name, if it is one of `outboxes`. */
  readonly outbox?: string;
  /** @internal Other outboxes may write to the same place. */
  readonly shared?: boolean;
  /** The time that this call has, for a server that can keep a deadline of its own. */
  readonly timeoutMs: number;
  /** Aborted when the call passes its timeout, or the relay its shutdown deadline. */
  readonly signal: AbortSignal;
  /** Only for a sink with `marks`, when a relay calls `write`. */
  readonly stamp?: MarkStamp;
  /** @internal Only for a sink that `waits`. */
  readonly wanted?: () => boolean;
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
  /** Set by a log whose `write` deletes the copy of an event that is `leftOut`, if it has one. */
  readonly removes?: boolean;
  /** Lets such a store be verified. */
  readonly reader?: StoreReader;
  /**
   * Set if only the last message of a key may be kept, whatever its version. When an old event is
   * re-driven, the relay then sends the newest of its key again too.
   */
  readonly lastWins?: boolean;
  /**
   * Lets the relay notice when such a store has changed under it, and refill it. Without `keeps`, the
   * store is a stream: the relay sends again what it lost lately, and reports any other loss.
   */
  readonly marks?: StoreMarks;
  /** @internal Its calls only wait for a consumer. They end with `Unanswered` once they are no longer `wanted`. */
  readonly waits?: true;
  /** @internal Its events go to customers' endpoints, each of which is drained by itself. */
  readonly endpoints?: EndpointCaller;
  /** Lets a mirror take any number of events at once after a `Misfit`, along with the others of its store. */
  readonly joint?: JointWriter;

  /**
   * Resolves once every event is safely there. Events come in order and may be repeats.
   * On a rejection none counts as delivered, and the relay halves the batch to find the cause,
   * so a sink must not let an event land when an earlier one of its key did not.
   */
  write(events: readonly DueEvent[], context: WriteContext): Promise<void>;

  /**
   * For a log, so that erasure reaches the copies of pruned events. Each copy of the key up to this
   * version gets the payload `null`, the metadata `{}`, the origin `erasure`, and becomes a tombstone.
   * Resolves with how many it changed.
   */
  blank?(key: string, lastVersion: string, context: WriteContext): Promise<number>;

  /** @internal For a mirror with `columns`: replaces the server's samples of the table, which may hold erased values. */
  resample?(context: WriteContext): Promise<void>;

  /** @internal Brings the destination's events into the outbox, for as long as a relay serves it. Never rejects. */
  feed?(context: FeedContext): Promise<void>;

  close?(): void | Promise<void>;
}

/** @internal */
export interface FeedContext {
  /** Undefined while the source is a copy that nobody has spoken for. */
  readonly outboxId: () => string | undefined;
  /** Those that the destination takes. */
  readonly types: readonly string[] | undefined;
  readonly logger: Logger;
  readonly pollMs: number;
  readonly leaseMs: number;
  readonly stopping: AbortSignal;
}

/** Writes to several mirrors in one transaction. */
export interface JointWriter {
  /** The same for all sinks that can share a transaction. It is never shown or stored. */
  readonly store: string;
  /** Writes all of the events, or none. Every mirror of the store has a share, which may be empty. */
  write(shares: readonly JointShare[]): Promise<void>;
}

/** One mirror's part of a write to several mirrors (see `JointWriter`). */
export interface JointShare {
  /** That of the mirror's own sink. */
  readonly joint: JointWriter;
  /** At most one for each key. */
  readonly events: readonly DueEvent[];
  readonly context: WriteContext;
}

/** Reads a store, and changes nothing there. A store that does not exist is an empty one. */
export interface StoreReader {
  /** Paths that the sink reads, such as `payload.city`. One that no event has is reported as a difference. */
  readonly paths?: readonly string[];
  /**
   * Those of the events whose copy is not what `write` would leave. A mirror is given the newest
   * event of each key, which may be a tombstone.
   */
  compare(events: readonly StoredEvent[], context: WriteContext): Promise<readonly Difference[]>;
  /** Some of its rows, in any order. `after` is null at first, and then the last page's `next`. */
  list(after: string | null, context: WriteContext): Promise<RowPage>;
}

/** An event whose copy in a store is missing or altered. */
export interface Difference {
  /** The event's. */
  readonly seq: string;
  readonly kind: 'missing' | 'altered';
  /** A sentence, with none of a payload's values. */
  readonly detail: string;
  /** The version that a mirror has recorded for the key. It ignores any event below that. */
  readonly keyVersion?: string;
  /** The epoch that it has recorded with that version, or 0. Missing if the mirror keeps no epochs. */
  readonly epoch?: number;
  /** The row is as it should be, and only that record is not. */
  readonly onlyVersion?: boolean;
  /** Writing the event again would not mend it. */
  readonly beyondRepair?: boolean;
  /** The mirror's row of this key is another outbox's, so an erasure has nothing to remove. */
  readonly ofOtherOutbox?: boolean;
  /** The `id` under which `list` may give this row without a key, so that it counts only once. */
  readonly rowId?: string;
}

/** Identifies one row of a store, for verification. */
export interface StoredRow {
  /** In a log, the event's id. In a mirror, only for a row without a key: whatever names it. */
  readonly id?: string;
  /** In a log. */
  readonly seq?: string;
  readonly key: string | null;
  readonly keyVersion: string | null;
}

/** A page of a store's rows, as a `StoreReader` lists them. */
export interface RowPage {
  readonly rows: readonly StoredRow[];
  /** Null after the last page. */
  readonly next: string | null;
}

/** A sink whose store keeps a record of what it has applied, and can be given it all again. */
export interface ReplayingSink extends Sink {
  /** Readies the store for the refill that was asked for. Returns its id, if it is still wanted. */
  prepareReplay(outboxId: string, firstName: string): Promise<string | undefined>;
}

/** Thrown by a sink or handler: this event will never be accepted as it is. Its delivery fails. */
export class Refusal extends Error {
  override readonly name = 'Refusal';
}

/**
 * Thrown by a mirror: these events conflict with other rows, as under a unique or foreign key constraint.
 * The relay writes them together with other owed events. If that does not help, they are retried.
 */
export class Misfit extends Error {
  override readonly name = 'Misfit';
}

/** A refusal that a broken destination would give to every event. The relay first finds out which it is. */
export class PresumedRefusal extends Refusal {
  readonly presumed = true;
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

/** No consumer has answered for the event yet. It stays owed as it was. */
export class Unanswered extends Error {
  override readonly name = 'Unanswered';
}

/** The destination has asked never to be called again. It is paused until an operator resumes it. */
export class Gone extends Outage {
  readonly gone = true;
}

/** Thrown by a sink or handler: try this event again after a while. Only its key waits. */
export class RetryLater extends Error {
  override readonly name = 'RetryLater';

  /** `retryAfterMs` can be up to 30 days. */
  constructor(
    readonly retryAfterMs: number,
    message = `The destination asked for a retry in ${retryAfterMs} ms`,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** This process does not know the event's type or version. Its key waits, and no attempt counts. */
export class UnknownEvent extends Error {
  override readonly name = 'UnknownEvent';
}
