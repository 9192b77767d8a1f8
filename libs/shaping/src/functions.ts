// Calls the user's own code. Whatever that throws is an error of one event, and never an outage.
import { LIMITS, quote } from '#core';
import type { CandidateEvent } from '#core/config';
import { type Contract, decodePayload, Mismatch, upgradesOf } from '#core/events';
import { parseForEditing, withTrueLiterals } from '#core/json';
import { Refusal, type StoredEvent } from '#core/sink';
import { describeWithout } from './blank.js';

const COMPARING = { compares: true };

/** Values to keep out of an error. They are worked out only when there is one. */
export type Hidden = () => ReadonlySet<string>;

export const NOTHING_HIDDEN: Hidden = () => new Set();

function guarded<T>(name: string, hidden: Hidden, work: () => T): T {
  try {
    return work();
  } catch (error) {
    const refuses = (Object(error) as Error).name === 'Refusal' || error instanceof Mismatch;
    // Without the cause, which may quote what is omitted.
    throw new (refuses ? Refusal : Error)(`${name} failed: ${describeWithout(error, hidden())}`);
  }
}

function atOnce<T>(result: T): T {
  if (typeof (Object(result) as Partial<Promise<T>>).then !== 'function') return result;
  Promise.resolve(result).catch(() => undefined);
  throw new Error('it returned a promise. It must depend on the event alone, so remove async');
}

function candidateOf(event: StoredEvent, payload: unknown): CandidateEvent {
  const { id, type, schemaVersion, key, keyVersion, tombstone, origin } = event;
  return {
    ...{ id, type, schemaVersion, key, tombstone, origin, payload },
    keyVersion: keyVersion === null ? null : Number(keyVersion),
    metadata: parseForEditing(event.metadataJson, 'metadata', COMPARING).value as Record<
      string,
      unknown
    >,
    occurredAt: new Date(event.occurredAt),
    recordedAt: new Date(event.recordedAt),
  };
}

export function withPayload<Event extends StoredEvent>(event: Event, payloadJson: string): Event {
  const metadataJson = withTrueLiterals(event.metadataJson, event.payloadJson, payloadJson);
  return { ...event, payloadJson, metadataJson };
}

function edited(json: string, edit: (payload: unknown) => unknown): string {
  const { value, write } = parseForEditing(json, 'payload', COMPARING);
  const result = atOnce(edit(value));
  if (result === undefined) throw new Error('it returned nothing. Return the payload');
  const written = write(result);
  if (Buffer.byteLength(written) <= LIMITS.payloadBytes) return written;
  throw new Error(`it made the payload larger than the limit of ${LIMITS.payloadBytes} bytes`);
}

export function upgraded<Event extends StoredEvent>(
  event: Event,
  contract: Contract,
  hidden: Hidden,
): Event {
  const upgrades = upgradesOf(contract, event.schemaVersion);
  if (upgrades.length === 0) return event;
  const name = `The upgrade of ${quote(contract.type)} from version ${event.schemaVersion}`;
  const json = guarded(name, hidden, () => {
    const result = edited(event.payloadJson, (old) =>
      upgrades.reduce((data, upgrade) => atOnce(upgrade(data)), old),
    );
    decodePayload(contract.schema, JSON.parse(result));
    return result;
  });
  return { ...withPayload(event, json), schemaVersion: contract.version };
}

export function passes(
  event: StoredEvent,
  filter: (event: CandidateEvent) => unknown,
  hidden: Hidden,
): boolean {
  return guarded('filter', hidden, () => {
    const { value } = parseForEditing(event.payloadJson, 'payload', COMPARING);
    const verdict = atOnce(filter(candidateOf(event, value)));
    if (typeof verdict === 'boolean') return verdict;
    // To take a forgotten return for a no would drop every event unnoticed.
    throw new Error(
      `it returned ${verdict === null ? 'null' : typeof verdict}. Return true or false`,
    );
  });
}

export function transformed<Event extends StoredEvent>(
  event: Event,
  transform: (event: CandidateEvent) => unknown,
): Event {
  const json = guarded('transform', NOTHING_HIDDEN, () =>
    edited(event.payloadJson, (payload) => transform(candidateOf(event, payload))),
  );
  return withPayload(event, json);
}
