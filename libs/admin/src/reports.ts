// What the operations take and return, as JSON. It imports nothing, so the console can share it.
// Times are ISO 8601 in UTC. Seqs, versions and JSON values are text, so that no digit is lost.

export type DeliveryState =
  'delivered' | 'skipped' | 'failed' | 'held' | 'retrying' | 'scheduled' | 'pending';

/** Chooses events, or their deliveries. All that is given has to match. */
export interface Filter {
  readonly destination?: string;
  /** `*` stands for any text. */
  readonly type?: string;
  readonly key?: string;
  readonly keyPrefix?: string;
  readonly seq?: string;
  readonly id?: string;
  /** `owed` is any state but `delivered` and `skipped`. */
  readonly state?: DeliveryState | 'owed';
  /** The `cause` of a group of failures. */
  readonly cause?: string;
  /** Of `occurred_at`. Each is a time with its offset, a date in UTC, or how long ago, as in `2h`. */
  readonly since?: string;
  readonly until?: string;
  /** Of `delivered_at`. */
  readonly deliveredSince?: string;
  readonly deliveredUntil?: string;
  /** JSON that the payload contains, as in `{"status":"paid"}`. */
  readonly payload?: string;
}

export interface DestinationStatus {
  readonly destination: string;
  /** `unserved` if no relay delivers to it. `stuck` if a delivery has failed or errs. */
  readonly state:
    'idle' | 'delivering' | 'backfilling' | 'paused' | 'stuck' | 'unserved' | 'diverged';
  /** Why it does not move, as a sentence. */
  readonly reason: string | null;
  /** With the failed, held and retrying ones, and without those that are scheduled for later. */
  readonly owed: number;
  readonly failed: number;
  readonly held: number;
  readonly retrying: number;
  readonly scheduled: number;
  /** For how long the oldest delivery has been owed, or 0. */
  readonly lagSeconds: number;
  /** Deliveries a second over the last minute, by all relays. */
  readonly rate: number;
  readonly lastDeliveredAt: string | null;
  readonly pausedAt: string | null;
  readonly relays: number;
  readonly types: readonly string[];
  readonly sideEffect: boolean;
  /** Null unless it is a store, which is what can be verified. */
  readonly keeps: 'log' | 'mirror' | null;
  /** The last verification, and how many rows it found missing, altered or unexpected. */
  readonly verifiedAt: string | null;
  readonly differences: number | null;
  /** In any state: its store holds events that the source lacks, and what to do. Null once acknowledged. */
  readonly divergence: string | null;
}

/** One for every five seconds of the last ten minutes, oldest first. */
export interface Sample {
  readonly at: string;
  readonly rate: number;
  readonly lagSeconds: number;
}

export interface Overview {
  readonly role: 'operator' | 'viewer';
  readonly schema: string;
  readonly now: string;
  readonly destinations: readonly (DestinationStatus & { readonly samples: readonly Sample[] })[];
}

export interface DeliveryReport {
  readonly destination: string;
  readonly state: DeliveryState;
  readonly attempts: number;
  readonly lastError: string | null;
  readonly deliveredAt: string | null;
}

export interface EventReport {
  readonly seq: string;
  readonly id: string;
  readonly type: string;
  readonly schemaVersion: number;
  readonly key: string | null;
  readonly keyVersion: string | null;
  /** If `payloadCut`, only the start of the text. */
  readonly payloadJson: string;
  readonly payloadCut: boolean;
  readonly metadataJson: string;
  readonly tombstone: boolean;
  /** `erasure` for an event whose content was erased. */
  readonly origin: string | null;
  readonly occurredAt: string;
  readonly recordedAt: string;
  /** To every destination, whatever the filter. */
  readonly deliveries: readonly DeliveryReport[];
}

export interface EventPage<Event = EventReport> {
  /** Newest first. A search that has used up its time returns fewer than were asked for, or none. */
  readonly events: readonly Event[];
  /** Pass it as `before` to go on. Null when there is no more to search. */
  readonly next: string | null;
}

/** A value that differs from the snapshot before. Null on the side that lacks it. */
export interface Change {
  /** As in `lines[0].sku`. Empty for the payload as a whole. */
  readonly path: string;
  readonly beforeJson: string | null;
  readonly afterJson: string | null;
}

export interface TimelineEvent extends EventReport {
  /** Null for the first event that is retained, and beside a payload that is cut. At most 100. */
  readonly changes: readonly Change[] | null;
  readonly moreChanges: number;
}

/** The failed and retrying deliveries of a destination whose errors differ only in their values. */
export interface FailureGroup {
  readonly destination: string;
  readonly cause: string;
  readonly failed: number;
  readonly retrying: number;
  /** The oldest of them. */
  readonly example: {
    readonly seq: string;
    readonly type: string;
    readonly key: string | null;
    readonly error: string;
  };
}

export interface FlagReport {
  readonly dryRun: boolean;
  /** Deliveries that were reset or skipped, or in a dry run would be. */
  readonly changed: number;
  /** Matches left alone: for a re-drive, side effects that were sent or skipped, and erased events. */
  readonly spared: number;
  /** With `force`: matching events that have no flag to reset, as the destination never had them. `send` sends those. */
  readonly neverSent?: number;
  /** A statement that does the same. */
  readonly sql: string;
}

export interface SendReport {
  readonly dryRun: boolean;
  /** Events that the destination is now owed, or in a dry run would be. */
  readonly added: number;
  /** Matches left alone because it has a delivery of them, sent or not. */
  readonly had: number;
  /** Matches left alone because it does not take their type or their origin, or they were erased. */
  readonly notTaken: number;
}

export interface PauseReport {
  readonly dryRun: boolean;
  /** False if it was so already. */
  readonly changed: boolean;
  readonly owed: number;
  readonly sql: string;
}

export interface Finding {
  readonly kind: 'missing' | 'altered' | 'unexpected';
  /** The event that a repair sends again. Null for an unexpected row. */
  readonly seq: string | null;
  readonly id: string | null;
  readonly key: string | null;
  /** Which columns differ, or why the row is unexpected. It never holds a payload's values. */
  readonly detail: string;
  /** Whether a repair mends it. */
  readonly repairable: boolean;
}

export interface VerifyReport {
  readonly destination: string;
  /** Whether it found nothing missing, altered or unexpected. */
  readonly matches: boolean;
  /** Events of a log, or keys of a mirror. */
  readonly checked: number;
  readonly missing: number;
  readonly altered: number;
  readonly unexpected: number;
  /** Rows that could not be judged: they were owed, skipped or pruned. `notes` says which. */
  readonly unverified: number;
  /** The differences that a repair can mend. `notes` says why it cannot mend the others. */
  readonly repairable: number;
  /** Deliveries that were reset to mend it. */
  readonly redriven: number;
  /** Of the differences, those that come from events which the source has lost. */
  readonly lost: number;
  /** Rows that a repair removed from a mirror, because the source has lost all events of their keys. */
  readonly removed: number;
  /** The first 100. */
  readonly findings: readonly Finding[];
  readonly notes: readonly string[];
  readonly durationSeconds: number;
}

export interface AuditEntry {
  readonly at: string;
  readonly action: string;
  readonly destination: string | null;
  readonly count: number;
  /** The database role, and who was behind it if that is known. */
  readonly role: string;
  readonly actor: string | null;
  readonly detailJson: string;
}
