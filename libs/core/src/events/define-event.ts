import { FerryboxError } from '../errors.js';
import { LIMITS, STORABLE_TEXT } from '../limits.js';
import { quote } from '../path.js';
import { checkText, Unstorable } from '../json/to-json.js';
import { CREATED, type EventOptions, type NewEvent, validating, withOptions } from './new-event.js';
import { encodePayload } from './payload.js';
import {
  type InputOf,
  isStandardSchema,
  MUST_BE_SYNCHRONOUS,
  type OutputOf,
  type StandardSchema,
} from './schema.js';

/** Turns the stored JSON of one version into that of the next. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- old versions have no schema left
export type Upgrade = (old: any) => unknown;

/** The argument of `defineEvent()`. */
export interface EventDefinition<Schema extends StandardSchema> {
  readonly type: string;
  /** Raise it, and add an upgrade, when stored events would no longer match. Default 1. */
  readonly version?: number;
  readonly schema: Schema;
  /** What the event is about. Events of one key are delivered in order. */
  readonly key?: (payload: OutputOf<Schema>) => string;
  /** By the version that each one reads: `{ 1: (old) => ... }` turns version 1 into 2. */
  readonly upgrade?: Readonly<Record<number, Upgrade>>;
}

/** One type of event, as `defineEvent()` makes it. */
export interface Contract<Schema extends StandardSchema = StandardSchema> {
  readonly type: string;
  readonly version: number;
  readonly schema: Schema;
  readonly upgrade: Readonly<Record<number, Upgrade>>;
  /** Validates the payload, takes a deep snapshot of it and stamps the time. */
  create(payload: InputOf<Schema>, options?: EventOptions): NewEvent;
}

/** Declares one type of event (a contract), which both writers and handlers use. */
export function defineEvent<Schema extends StandardSchema>(
  definition: EventDefinition<Schema>,
): Contract<Schema> {
  const { type, version = 1, schema, key, upgrade = {} } = definition;
  const problem = findProblem({ ...definition, version, upgrade });
  if (problem !== undefined) {
    const name = typeof type === 'string' ? ` ${quote(type)}` : '';
    throw new FerryboxError('invalid_contract', `Invalid contract${name}: ${problem}.`);
  }

  function create(payload: InputOf<Schema>, options?: EventOptions): NewEvent {
    return validating(type, () => {
      const { value, json } = encodePayload(schema, payload);
      const event: NewEvent = {
        [CREATED]: true,
        type,
        schemaVersion: version,
        key: key ? checkKey(key(value)) : null,
        payloadJson: json,
        metadataJson: null,
        occurredAt: new Date().toISOString(),
        id: null,
        expectedVersion: null,
        tombstone: false,
        deliverAt: null,
        cancelKey: null,
        origin: null,
      };
      return options === undefined ? Object.freeze(event) : withOptions(event, options);
    });
  }

  return Object.freeze({ type, version, schema, upgrade, create });
}

function checkKey(key: unknown): string {
  if (typeof key !== 'string' || key === '' || Buffer.byteLength(key) > LIMITS.keyBytes) {
    throw new Unstorable(
      ['key'],
      `must be a string of 1 to ${LIMITS.keyBytes} bytes. Have the contract's key() return a name such as "order/42"`,
    );
  }
  checkText(key, ['key']);
  return key;
}

function findProblem(definition: Record<string, unknown>): string | undefined {
  const { type, version, schema, key, upgrade, ...unknown } = definition;
  const [stray] = Object.keys(unknown);
  if (stray !== undefined) {
    return `${quote(stray)} is not an option. Use type, version, schema, key and upgrade`;
  }
  if (
    typeof type !== 'string' ||
    !STORABLE_TEXT.test(type) ||
    Buffer.byteLength(type) > LIMITS.typeBytes
  ) {
    return `type must be text of 1 to ${LIMITS.typeBytes} bytes, such as "order.placed"`;
  }
  if (typeof version !== 'number' || !Number.isInteger(version) || version < 1 || version > 1e6) {
    return 'version must be a whole number from 1 to 1,000,000';
  }
  if (!isStandardSchema(schema))
    return 'schema must be a Standard Schema, such as one of zod, valibot or ArkType';
  // valibot says so in advance. Other libraries show it at the first event.
  if ('async' in schema && schema.async === true) return MUST_BE_SYNCHRONOUS;
  if (key !== undefined && typeof key !== 'function') {
    return 'key must be a function from the payload to a string';
  }
  return findUpgradeProblem(Object(upgrade) as Record<string, unknown>, version);
}

function findUpgradeProblem(upgrade: Record<string, unknown>, version: number): string | undefined {
  const versions = Object.keys(upgrade);
  const stray = versions.find((from) => !/^[1-9]\d*$/.test(from) || Number(from) >= version);
  if (stray !== undefined) {
    return `upgrade has an entry ${quote(stray)}, but entries are named by the version they read, which is below ${version}`;
  }
  for (let from = Math.min(...versions.map(Number)); from < version; from++) {
    if (typeof upgrade[from] !== 'function') {
      return `upgrade has no function for version ${from}. Add one that turns it into ${from + 1}`;
    }
  }
  return undefined;
}
