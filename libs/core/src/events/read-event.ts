import { quote } from '../path.js';
import { Refusal, type StoredEvent, UnknownEvent } from '../sink/sink.js';
import type { Contract, Upgrade } from './define-event.js';
import { findInexactNumber } from '../json/exact-numbers.js';
import { decodePayload, Mismatch } from './payload.js';
import type { OutputOf } from './schema.js';

/** An event as a handler sees it: upgraded, validated, and typed by its contract. */
export interface ReceivedEvent<Payload = unknown> {
  readonly id: string;
  readonly type: string;
  readonly key: string | null;
  readonly keyVersion: number | null;
  /** Missing until the source first fails over or is restored. A higher epoch is newer than any version. */
  readonly epoch?: number;
  readonly payload: Payload;
  readonly metadata: Record<string, unknown>;
  readonly tombstone: boolean;
  readonly origin: string | null;
  readonly occurredAt: Date;
  readonly recordedAt: Date;
}

/** What a handler of this contract receives: `EventOf<typeof OrderPlaced>`. */
export type EventOf<C extends Contract> = ReceivedEvent<OutputOf<C['schema']>>;

export function readEvent<C extends Contract>(contract: C, stored: StoredEvent): EventOf<C> {
  return {
    id: stored.id,
    type: stored.type,
    key: stored.key,
    keyVersion: stored.keyVersion === null ? null : Number(stored.keyVersion),
    ...(stored.epoch !== undefined && { epoch: stored.epoch }),
    payload: readPayload(contract, stored),
    metadata: parseExactly(stored.metadataJson, 'metadata') as Record<string, unknown>,
    tombstone: stored.tombstone,
    origin: stored.origin,
    occurredAt: new Date(stored.occurredAt),
    recordedAt: new Date(stored.recordedAt),
  };
}

/** The functions that bring a payload from this version to the contract's. */
export function upgradesOf(contract: Contract, from: number): Upgrade[] {
  const unknownVersion = (remedy: string): UnknownEvent =>
    new UnknownEvent(
      `The event is version ${from} of ${quote(contract.type)}, and this process reads version ${contract.version}. ${remedy}.`,
    );
  if (from > contract.version) throw unknownVersion('Deploy the newer contract');
  return Array.from({ length: contract.version - from }, (_, step) => {
    const upgrade = contract.upgrade[from + step];
    if (!upgrade) throw unknownVersion(`Add an upgrade from version ${from + step}`);
    return upgrade;
  });
}

export function readPayload(
  contract: Contract,
  stored: Pick<StoredEvent, 'schemaVersion' | 'payloadJson'>,
): unknown {
  const data = upgradesOf(contract, stored.schemaVersion).reduce(
    (old, upgrade) => upgrade(old),
    parseExactly(stored.payloadJson, 'payload'),
  );
  try {
    return decodePayload(contract.schema, data);
  } catch (error) {
    if (!(error instanceof Mismatch)) throw error;
    throw new Refusal(`The event does not match the contract ${quote(contract.type)}`, {
      cause: error,
    });
  }
}

export function parseExactly(
  json: string,
  field: string,
  remedy = 'Append such numbers as strings',
): unknown {
  const inexact = findInexactNumber(json);
  if (inexact === undefined) return JSON.parse(json);
  throw new Refusal(
    `The ${field} holds the number ${inexact.slice(0, 60)}, which JavaScript would round. ${remedy}.`,
  );
}
