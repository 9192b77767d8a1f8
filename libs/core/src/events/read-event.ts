import type { z } from 'zod';
import { quote } from '../path.js';
import { Refusal, type StoredEvent, UnknownEvent } from '../sink/sink.js';
import type { Contract } from './define-event.js';
import { findInexactNumber } from '../json/exact-numbers.js';
import { decodePayload, Mismatch } from './payload.js';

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
export type EventOf<C extends Contract> = ReceivedEvent<z.output<C['schema']>>;

export function readEvent<C extends Contract>(contract: C, stored: StoredEvent): EventOf<C> {
  return {
    id: stored.id,
    type: stored.type,
    key: stored.key,
    keyVersion: stored.keyVersion === null ? null : Number(stored.keyVersion),
    ...(stored.epoch !== undefined && { epoch: stored.epoch }),
    payload: readPayload(contract, stored) as z.output<C['schema']>,
    metadata: parseExactly(stored.metadataJson, 'metadata') as Record<string, unknown>,
    tombstone: stored.tombstone,
    origin: stored.origin,
    occurredAt: new Date(stored.occurredAt),
    recordedAt: new Date(stored.recordedAt),
  };
}

export function readPayload(
  contract: Contract,
  stored: Pick<StoredEvent, 'schemaVersion' | 'payloadJson'>,
): unknown {
  const unknownVersion = (remedy: string): UnknownEvent =>
    new UnknownEvent(
      `The event is version ${stored.schemaVersion} of ${quote(contract.type)}, and this process reads version ${contract.version}. ${remedy}.`,
    );
  if (stored.schemaVersion > contract.version) throw unknownVersion('Deploy the newer contract');

  let data = parseExactly(stored.payloadJson, 'payload');
  for (let version = stored.schemaVersion; version < contract.version; version++) {
    const upgrade = contract.upgrade[version];
    if (!upgrade) throw unknownVersion(`Add an upgrade from version ${version}`);
    data = upgrade(data);
  }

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
