import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { describeError } from '../../libs/core/src/describe-error.js';

let seq = 0;

/** Later calls make later versions. A payload that is a string is JSON text. */
export const event = (key, payload: unknown = {}, changes = {}) => ({
  seq: String(++seq),
  id: randomUUID(),
  type: 'test',
  schemaVersion: 1,
  key,
  keyVersion: String(seq),
  payloadJson: typeof payload === 'string' ? payload : JSON.stringify(payload),
  metadataJson: '{}',
  tombstone: false,
  origin: null,
  occurredAt: '2026-01-31T12:00:00.123456Z',
  recordedAt: '2026-01-31T12:00:01.654321Z',
  attempt: 1,
  generation: 0,
  ...changes,
});

/** How a call ends: "confirmed", or the error's name and what the relay would record of it. */
export const endOf = (sink, call) =>
  call.then(
    () => 'confirmed',
    (error) => `${error.name}: ${describeError(error, sink.secrets)}`,
  );

export const outcome = (trial, events = [trial.event('a')]) =>
  endOf(trial.fixture.sink, trial.write(events));

/** Claims a sink's mark. `write` is a batch with a stamp, and ends as `endOf` says. */
export async function marked(sink) {
  const { signal } = new AbortController();
  const names = { destination: 'main', firstName: 'main', outboxId: randomUUID() };
  const context = { ...names, timeoutMs: 30_000, signal };
  const stamp = { token: 'mark', batches: 0, newest: '', latest: null, counted() {} };
  await sink.marks.claim({ replaces: null, token: 'mark', batches: 0 }, context);
  return {
    write: (events, stop = new AbortController()) =>
      endOf(sink, sink.write([events].flat(), { ...context, stamp, signal: stop.signal })),
    read: async () => (await sink.marks.read(context)).mark,
  };
}

/** A CloudEvent's attributes, as a receiver restores them. */
export function decoded(attributes) {
  const names = attributes.percentencoded?.split(' ') ?? [];
  assert.doesNotMatch(`${attributes.type} ${attributes.subject}`, /\p{Control}/u);
  return {
    ...attributes,
    ...Object.fromEntries(names.map((name) => [name, decodeURIComponent(attributes[name])])),
  };
}

/** The copy in a structured CloudEvent. The payload is cut out as text, to keep its digits. */
export function toCopy(body) {
  const { id, type, subject = null, keyversion = null, tombstone } = decoded(JSON.parse(body));
  const payloadJson = body.slice(body.indexOf(',"data":') + ',"data":'.length, -1);
  return { id, type, key: subject, keyVersion: keyversion, tombstone, payloadJson };
}

/** Writes as one outbox, without a stamp. A call ends as `endOf` says, and `stop` ends it early. */
export function senderOf(sink, outboxId = '00000000-0000-4000-8000-000000000000') {
  return (events, stop = new AbortController()) => {
    const names = { destination: 'main', firstName: 'main', outboxId };
    const context = { ...names, timeoutMs: 50_000, signal: stop.signal };
    return endOf(sink, sink.write([events].flat(), context));
  };
}
