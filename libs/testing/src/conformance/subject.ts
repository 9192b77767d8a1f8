import type { Sink, StoredEvent } from '#core/sink';

/** What a store holds of one event, as another client reads it. */
export interface Copy {
  readonly key: string | null;
  readonly keyVersion: string | null;
  /** JSON text, with every digit that the store has. */
  readonly payloadJson: string;
  /** A mirror may leave these out. */
  readonly id?: string;
  readonly type?: string;
  readonly tombstone?: boolean;
}

/** A new sink that writes to a new, empty place. */
export interface SinkFixture {
  readonly sink: Sink;
  /** All that is there, without taking it away. Messages come in the order of their arrival. */
  read(): Promise<readonly Copy[]>;
  /** Loses what is there, as `TRUNCATE` or a purge would. */
  empty(): Promise<unknown>;
  /** Runs after the sink is closed. */
  close?(): unknown;
}

/** A state that a conformance test puts the open store in for a while. */
export interface StoreCondition {
  begin(): Promise<unknown>;
  end(): Promise<unknown>;
}

/** A new mirror that fills typed columns, each from the payload's field of that name. */
export interface TypedFixture {
  readonly sink: Sink;
  /**
   * Each row's `key` and columns, as text or null. `amount` has two decimal places, `ratio` is a float of four bytes,
   * `at` a time in whole seconds without a zone, `day` a date, and `code` a text of up to three characters.
   */
  read(): Promise<readonly Readonly<Record<string, string | null>>[]>;
}

/** Describes the sink that `sinkConformance()` tests. */
export interface SinkSubject {
  /** One copy per event, the newest per key, or a message per call that may be a repeat. */
  readonly keeps: 'log' | 'mirror' | 'messages';
  open(): Promise<SinkFixture>;
  /** Whether a mirror orders events by their epoch. Default: whether its sink has `marks`. */
  readonly epochs?: boolean;
  /** Set if a sink of messages has `marks`. */
  readonly marked?: boolean;
  /** Changes that make an event one which the store will never take. */
  readonly refuses?: Partial<StoredEvent>;
  /** The store ignores writes without an error, as under a trigger or a policy. */
  readonly swallowing?: StoreCondition;
  /** The store rejects every new row for a reason of its own, such as a default that overflows. */
  readonly defect?: StoreCondition;
  /** From then on, the open mirror rejects a payload that another key has. */
  readonly makePayloadsUnique?: () => Promise<unknown>;
  /** For a sink that can map fields onto typed columns. It is called after `open`. */
  readonly openTyped?: () => Promise<TypedFixture>;
  /** The most that the server takes at once. Events of a quarter of that size must be accepted. */
  readonly requestBytes?: number;
  /** `stop` should be abrupt. `start` brings the server back with its address and its data. */
  readonly server?: { stop(): Promise<unknown>; start(): Promise<unknown> };
  /** `silence` stops the sink's traffic without ending its connections, until `restore`. */
  readonly network?: { silence(): unknown; restore(): unknown };
}
