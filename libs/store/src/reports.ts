// What the operations take and return, as JSON. It imports nothing, so the console can share it.
// Times are ISO 8601 in UTC. Seqs, versions and JSON values are text, so that no digit is lost.

/** The states that a delivery can have. */
export type DeliveryState =
  | 'delivered'
  | 'filtered'
  | 'skipped'
  | 'cancelled'
  | 'failed'
  | 'held'
  | 'retrying'
  | 'scheduled'
  | 'pending';

/** Chooses events or their deliveries. All the fields that you set must match. */
export interface Filter {
  readonly destination?: string;
  /** `*` stands for any text. */
  readonly type?: string;
  readonly key?: string;
  readonly keyPrefix?: string;
  readonly seq?: string;
  readonly id?: string;
  /** `owed` is any state but `delivered`, `filtered`, `skipped` and `cancelled`. */
  readonly state?: DeliveryState | 'owed';
  /** The `cause` of a group of failures. */
  readonly cause?: string;
  /** Of `occurred_at`. Each is a time or a date, in UTC unless it has an offset, or how long ago, as in `2h`. */
  readonly since?: string;
  readonly until?: string;
  /** Of `delivered_at`. */
  readonly deliveredSince?: string;
  readonly deliveredUntil?: string;
  /** JSON that the payload contains, from its top level down, as in `{"status":"paid"}`. */
  readonly payload?: string;
  /** The same for the metadata, as in `{"correlationId":"abc"}`. */
  readonly metadata?: string;
  /** Text in the key, payload or metadata, in any case, or a seq or an id. JSON is found at any depth. */
  readonly search?: string;
  /** The id of an entry in the audit, for the deliveries that it changed. */
  readonly audit?: string;
}

/** The state and backlog of one destination, from `Admin.status()`. */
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
  /** Which of those counts are estimates. A figure below 10,000 never is. */
  readonly estimated: readonly ('owed' | 'held' | 'scheduled')[];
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

/** The state of one captured table, from `Admin.captures()`. */
export interface CaptureStatus {
  /** With its schema, as SQL names it. */
  readonly table: string;
  /** Its rows are being compared with its events. */
  readonly catchingUp: boolean;
  /** Why its events may be missing, and what to do. */
  readonly problem: string | null;
}

/** A destination's rate and lag. There is one for every five seconds of the last ten minutes, oldest first. */
export interface Sample {
  readonly at: string;
  readonly rate: number;
  readonly lagSeconds: number;
}

/** One of a deployment's `outboxes`. */
export interface OutboxStatus {
  readonly outbox: string;
  readonly destinations: readonly DestinationStatus[];
  readonly captures: readonly CaptureStatus[];
  /** Why its status cannot be read. */
  readonly error: string | null;
  /** It has not answered yet. */
  readonly pending?: true;
}

/** The overview of a deployment with `outboxes`, when none is named. */
export interface OutboxesOverview {
  readonly role: 'operator' | 'viewer';
  readonly outboxes: readonly OutboxStatus[];
}

/** The state of an outbox, as the console's first page shows it. */
export interface Overview {
  readonly role: 'operator' | 'viewer';
  readonly schema: string;
  readonly now: string;
  readonly destinations: readonly (DestinationStatus & {
    readonly samples: readonly Sample[];
    /** Its events go to customers' endpoints. */
    readonly hasEndpoints: boolean;
  })[];
  readonly captures: readonly CaptureStatus[];
}

/** The state, attempts and last error of one delivery. */
export interface DeliveryReport {
  readonly destination: string;
  readonly state: DeliveryState;
  /** Both are since the last reset. */
  readonly attempts: number;
  readonly lastError: string | null;
  /** The last confirmation, whatever has happened since. */
  readonly deliveredAt: string | null;
  /** When the last attempt ended, and its error if it had one. A reset keeps both. */
  readonly attemptedAt: string | null;
  readonly attemptError: string | null;
  readonly resetAt: string | null;
  readonly skippedAt: string | null;
  readonly cancelledAt: string | null;
  /** If it is `filtered`: the destination's option that turned the event down. */
  readonly filteredBy: 'where' | 'filter' | null;
  /** If it is owed: the oldest earlier event of its key that is owed too, and has to go first. */
  readonly waitsFor: DeliveryRef | null;
}

/** What a destination got of an event, or why it got nothing. */
export interface SentReport {
  readonly destination: string;
  /** Null if it was never given the event. */
  readonly state: DeliveryState | null;
  /** It has confirmed the event, whatever has happened since. */
  readonly sent: boolean;
  /** Why it does not get the event, as a sentence. */
  readonly reason: string | null;
  /** As it was sent, or else as it will be. */
  readonly content: Pick<
    EventReport,
    'schemaVersion' | 'payloadJson' | 'metadataJson' | 'tombstone'
  > | null;
  /** Why the content cannot be given, or may not be exact. */
  readonly note: string | null;
}

/** One event at one destination. */
export interface DeliveryRef {
  readonly destination: string;
  readonly seq: string;
  readonly key: string | null;
  readonly keyVersion: string | null;
  readonly state: DeliveryState;
}

/** A summary of one key's deliveries to one destination, over all the key's retained events. */
export interface StandingReport {
  readonly destination: string;
  readonly delivered: number;
  readonly owed: number;
  readonly skipped: number;
  /** Turned down by its `where` or `filter`. */
  readonly filtered: number;
  /** Events that it takes and was never given. `send` sends those. */
  readonly neverSent: number;
  /** The oldest event that it is owed, or else the newest that it was given. */
  readonly current: (DeliveryRef & DeliveryReport) | null;
  /** The newest event that it has ever confirmed. */
  readonly newestArrived: { readonly keyVersion: string; readonly at: string } | null;
  /** Some of the key's events are gone, and it may have had those. */
  readonly pruned: boolean;
  /** Why it was given none of them, if `current` is null. */
  readonly reason: string | null;
}

/** An event with its deliveries. */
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

/** The size and the start of a page. */
export interface PageOptions {
  /** Default 50, at most 200. */
  readonly limit?: number;
  /** The `next` of the page before. */
  readonly before?: string;
}

/** A page of events, from `Admin.events()` or `Admin.timeline()`. */
export interface EventPage<Event = EventReport> {
  /** Newest first. A search that has used up its time returns fewer than were asked for, or none. */
  readonly events: readonly Event[];
  /** Pass it as `before` to go on. Null when there is no more to search. */
  readonly next: string | null;
}

/** An event of a chain, without its content. */
export interface ChainLink extends Pick<
  EventReport,
  'seq' | 'id' | 'type' | 'key' | 'keyVersion' | 'occurredAt' | 'deliveries'
> {
  /** How many steps it is from the event that was asked for: below 0 for a cause, and above for an effect. */
  readonly depth: number;
}

/** What led to an event and what came of it, by the `causationId` in their metadata. */
export interface ChainReport {
  /** From the first cause down. Each event is followed by its own effects. */
  readonly links: readonly ChainLink[];
  /** The first link's `causationId`, if it has one: another system's event, or one that was pruned. */
  readonly outside: string | null;
  /** False if there were too many, or too little time to look through all later events. */
  readonly complete: boolean;
}

/** A value that differs from the snapshot before. Null on the side that lacks it. */
export interface Change {
  /** As in `lines[0].sku`. Empty for the payload as a whole. */
  readonly path: string;
  readonly beforeJson: string | null;
  readonly afterJson: string | null;
}

/** An event of `Admin.timeline()`, with what changed since the event before it. */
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

/** What a dry run with `select` adds to its report. */
export interface SelectionReport {
  /** Pass it back with the same filter, to act on nothing but what was counted. Its parts can go in separate requests. */
  readonly selection?: readonly string[];
  /** The first ten of those. */
  readonly first?: readonly Pick<DeliveryRef, 'destination' | 'seq' | 'key' | 'keyVersion'>[];
}

/** The result of `Admin.redrive()` and `Admin.skip()`. */
export interface FlagReport extends SelectionReport {
  readonly dryRun: boolean;
  /** Deliveries that were reset or skipped, or in a dry run would be. */
  readonly changed: number;
  /** Matches left alone: for a re-drive, side effects that were sent or skipped, and erased or cancelled events. */
  readonly spared: number;
  /** With `force`: matching events that have no flag to reset, as the destination never had them. `send` sends those. */
  readonly neverSent?: number;
  /** Failed or retrying deliveries that it leaves as they are, and that keep its keys waiting. The first ten, if there are any. */
  readonly blockers?: readonly DeliveryRef[];
  /** A statement that does the same. */
  readonly sql: string;
}

/** The result of `Admin.send()`. */
export interface SendReport extends SelectionReport {
  readonly dryRun: boolean;
  /** Events that the destination is now owed, or in a dry run would be. */
  readonly added: number;
  /** Matches left alone because it has a delivery of them, sent or not. */
  readonly had: number;
  /** Matches left alone because it does not take their type or their origin, or they were erased. */
  readonly notTaken: number;
  /** Earlier deliveries of their keys that have failed or are retrying, and that they wait for. The first ten, if there are any. */
  readonly blockers?: readonly DeliveryRef[];
}

/** The result of `Admin.pause()` and `Admin.resume()`. */
export interface PauseReport {
  readonly dryRun: boolean;
  /** False if it was so already. */
  readonly changed: boolean;
  readonly owed: number;
  readonly sql: string;
}

/** A missing, altered or unexpected row that a verification found. */
export interface Finding {
  readonly kind: 'missing' | 'altered' | 'unexpected';
  /** The event that a repair sends again. Null for an unexpected row, and for a path that no event has. */
  readonly seq: string | null;
  readonly id: string | null;
  readonly key: string | null;
  /** Which columns differ, or why the row is unexpected. It never holds a payload's values. */
  readonly detail: string;
  /** Whether a repair mends it. */
  readonly repairable: boolean;
}

/** The result of `Admin.verify()`. */
export interface VerifyReport extends Pick<SelectionReport, 'selection'> {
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

/** One entry of the audit log. */
export interface AuditEntry {
  /** For the filter `audit`, and as `before` for the next page. */
  readonly id: string;
  readonly at: string;
  readonly action: string;
  /** The action as the buttons and commands name it: a `reset` is a `re-drive` or a `repair`. */
  readonly label: string;
  readonly destination: string | null;
  readonly count: number;
  /** The database role, and who was behind it if that is known. */
  readonly role: string;
  readonly actor: string | null;
  readonly detailJson: string;
  /** The first five events that it changed. One that has been pruned has only its seq. */
  readonly events: readonly Pick<DeliveryRef, 'seq' | 'key' | 'keyVersion'>[];
  /** The one key that it was about, as for an erasure. */
  readonly key: string | null;
}

/** A re-drive, skip, verification or repair that was started in the console or over HTTP. */
export interface Operation {
  readonly id: string;
  readonly kind: 'redrive' | 'skip' | 'verify';
  /** Without its selection. */
  readonly request: {
    readonly filter?: Filter;
    readonly destination?: string;
    readonly repair?: boolean;
  };
  /** It is also `running` while it waits for a relay. */
  readonly state: 'running' | 'done' | 'failed' | 'cancelled';
  readonly progress: { readonly done: number; readonly fraction: number | null };
  readonly actor: string | null;
  /** The database role that started it. */
  readonly role: string;
  readonly startedAt: string;
  readonly endedAt: string | null;
  /** Once it is done. A list leaves it out. */
  readonly result?: FlagReport | VerifyReport;
  /** Once it has failed or is cancelled. The code is that of a `FerryboxError`. */
  readonly error?: { readonly detail: string; readonly code?: string };
}

/** The state of an endpoint. `failing` means that every call since `failingSince` has had an error. */
export type EndpointState = 'active' | 'failing' | 'disabled';

/**
 * Why an endpoint was disabled: by its tenant, by a 410 response, by days of errors, or because the
 * database was declared a separate copy.
 */
export type DisabledReason = 'requested' | 'gone' | 'failing' | 'copied';

/** Chooses endpoints by destination, tenant, state or id. */
export interface EndpointFilter {
  readonly destination?: string;
  readonly tenant?: string;
  readonly state?: EndpointState;
  readonly id?: string;
}

/** A customer's endpoint, as operators see it. Its deliveries go to `<destination>/<id>`. */
export interface EndpointStatus {
  readonly destination: string;
  readonly tenant: string;
  readonly id: string;
  /** The URL without its path, which may be a secret. */
  readonly origin: string;
  readonly description: string;
  readonly types: readonly string[];
  readonly state: EndpointState;
  readonly disabledReason: DisabledReason | null;
  readonly disabledAt: string | null;
  readonly failingSince: string | null;
  readonly lastError: string | null;
  /** Until when the whole endpoint is left alone. */
  readonly retryAt: string | null;
  readonly createdAt: string;
  /** Counted up to 10,000. */
  readonly owed: number;
}

/** The result of `Admin.endpoints()`. */
export interface EndpointPage {
  readonly endpoints: EndpointStatus[];
  /** Pass it as `after` for the next page. */
  readonly next: string | null;
}
