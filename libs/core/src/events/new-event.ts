import { types } from 'node:util';
import { FerryboxError } from '../errors.js';
import { LIMITS, STORABLE_TEXT, UUID } from '../limits.js';
import { quote } from '../path.js';
import { isPlainObject, isStorableDate, toJson, Unstorable } from '../json/to-json.js';
import { Mismatch } from './payload.js';

/** The options for one event, such as its id, metadata and expected version. */
export interface EventOptions {
  /** A UUID. Appending it again with the same content does nothing; other content is an error. */
  readonly id?: string;
  /** The number of events that the key must have before this one: 0 for a new key. */
  readonly expectedVersion?: number;
  /** Trace context, correlation and causation ids, or any other small JSON object. */
  readonly metadata?: Readonly<Record<string, unknown>>;
  /** Defaults to the moment of `create()`. */
  readonly occurredAt?: Date;
  /** Says that the key was deleted, so mirrors remove its row. */
  readonly tombstone?: boolean;
  /** No destination gets the event before this time. Only for an event without a key. */
  readonly deliverAt?: Date;
  /** With `deliverAt`: the name by which `outbox.cancel()` finds it. Several events can share one. */
  readonly cancelKey?: string;
  /** Where the event comes from. Side effects leave out `"import"`, unless they ask for it. */
  readonly origin?: string;
}

// A registered symbol, so that events pass between two loaded copies of the package.
export const CREATED: unique symbol = Symbol.for('ferrybox.event');

/** A validated, frozen snapshot, ready to append. */
export interface NewEvent {
  readonly [CREATED]: true;
  readonly type: string;
  readonly schemaVersion: number;
  readonly key: string | null;
  readonly payloadJson: string;
  readonly metadataJson: string | null;
  readonly occurredAt: string;
  readonly id: string | null;
  readonly expectedVersion: number | null;
  readonly tombstone: boolean;
  readonly deliverAt: string | null;
  readonly cancelKey: string | null;
  readonly origin: string | null;
}

const OPTIONS = [
  'id',
  'expectedVersion',
  'metadata',
  'occurredAt',
  'tombstone',
  'deliverAt',
  'cancelKey',
  'origin',
];

export const CANCEL_KEY_RULE = `must be a string of 1 to ${LIMITS.keyBytes} bytes, such as "reminder/42"`;

export const isCancelKey = (key: unknown): boolean =>
  typeof key === 'string' && STORABLE_TEXT.test(key) && Buffer.byteLength(key) <= LIMITS.keyBytes;

/** A frozen copy of the event, with the options applied. */
export function withOptions(event: NewEvent, options: EventOptions): NewEvent {
  checkOptions(options, event);
  const { id, expectedVersion, metadata, occurredAt, tombstone, deliverAt, origin } = options;
  return Object.freeze({
    ...event,
    id: id ?? event.id,
    expectedVersion: expectedVersion ?? event.expectedVersion,
    metadataJson: metadata ? mergeMetadata(event.metadataJson, metadata) : event.metadataJson,
    occurredAt: occurredAt?.toISOString() ?? event.occurredAt,
    tombstone: tombstone ?? event.tombstone,
    deliverAt: deliverAt?.toISOString() ?? event.deliverAt,
    cancelKey: options.cancelKey ?? event.cancelKey,
    origin: origin ?? event.origin,
  });
}

/** Runs `build`, and reports what it finds wrong as an invalid event of this type. */
export function validating<T>(type: string, build: () => T): T {
  try {
    return build();
  } catch (error) {
    if (!(error instanceof Unstorable || error instanceof Mismatch)) throw error;
    throw new FerryboxError('invalid_event', `Invalid ${quote(type)} event: ${error.message}.`, {
      cause: error,
    });
  }
}

function mergeMetadata(json: string | null, more: object): string {
  const merged = json === null ? more : { ...(JSON.parse(json) as object), ...more };
  return toJson(merged, 'metadata', LIMITS.metadataBytes);
}

function checkOptions(options: object, { key, deliverAt }: NewEvent): void {
  const given = options as Record<string, unknown>;
  const demand = (name: string, valid: (value: unknown) => boolean, problem: string): void => {
    if (given[name] !== undefined && !valid(given[name])) throw new Unstorable([name], problem);
  };

  for (const name of Object.keys(given)) {
    demand(name, () => OPTIONS.includes(name), `is not an option. Use ${OPTIONS.join(', ')}`);
  }
  demand('id', (id) => typeof id === 'string' && UUID.test(id), 'must be a UUID');
  demand('metadata', isPlainObject, 'must be a plain object');
  demand('tombstone', (flag) => typeof flag === 'boolean', 'must be true or false');
  demand(
    'expectedVersion',
    (version) => Number.isSafeInteger(version) && (version as number) >= 0,
    'must be a whole number, 0 for a key that has no events',
  );
  for (const name of ['occurredAt', 'deliverAt']) {
    demand(
      name,
      (date) => types.isDate(date) && isStorableDate(date),
      'must be a Date in the years 1 to 9999',
    );
  }
  demand(
    'deliverAt',
    () => key === null,
    'would hold up the later events of its key. Use a contract that has no key',
  );
  demand('cancelKey', isCancelKey, CANCEL_KEY_RULE);
  demand(
    'cancelKey',
    () => (given.deliverAt ?? deliverAt) !== null,
    'needs deliverAt. Pass the time until which the event can be cancelled',
  );
  demand(
    'origin',
    (origin) =>
      typeof origin === 'string' && STORABLE_TEXT.test(origin) && Buffer.byteLength(origin) <= 255,
    'must be a word of 1 to 255 bytes, such as "import"',
  );
  demand('origin', (origin) => origin !== 'erasure', 'marks erased events. Choose another word');
  for (const name of ['expectedVersion', 'tombstone']) {
    demand(name, (value) => key !== null || value === false, 'needs a key. Give the contract one');
  }
}
