import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { EventPage, EventReport } from '#store/reports';
import { read, toApiError } from '../api.js';
import { MEANINGS } from '../meanings.js';
import { href } from '../route.js';
import { Facts } from './labels.js';
import { Json, PlainJson, Text } from './text.js';

/** What sets an event apart from an ordinary one. */
export function EventTags({ event: { tombstone, origin } }: { event: EventReport }): VNode {
  return (
    <>
      {tombstone && (
        <span class="tag" title={MEANINGS.tombstone}>
          tombstone
        </span>
      )}
      {origin && (
        <span class="tag">
          <Text>{origin === 'erasure' ? 'erased' : origin}</Text>
        </span>
      )}
    </>
  );
}

export function Content({ event }: { event: EventReport }): VNode {
  const facts = {
    'Event id': event.id,
    'Schema version': String(event.schemaVersion),
    'Occurred at': event.occurredAt,
    'Written to the outbox at': event.recordedAt,
  };
  return (
    <div class="content">
      <Payload event={event} />
      {event.metadataJson !== '{}' && (
        <>
          <p class="label">Metadata</p>
          <Json>{event.metadataJson}</Json>
        </>
      )}
      <Facts of={facts} />
      <p>
        <a href={href('chain', { event: event.seq })}>Causes and effects</a>
      </p>
    </div>
  );
}

function Payload({ event: { seq, payloadJson, payloadCut } }: { event: EventReport }): VNode {
  const [whole, setWhole] = useState<string>();
  const [note, setNote] = useState('This is only the start of a large payload.');
  function load(): void {
    setNote('Loading…');
    read<EventPage>(`event?seq=${seq}`, AbortSignal.timeout(60_000)).then(
      ({ events: [event] }) =>
        event
          ? setWhole(event.payloadJson)
          : setNote('This event has been pruned (deleted), so the rest cannot be loaded.'),
      (error: unknown) => setNote(toApiError(error).message),
    );
  }
  // As one text: megabytes of coloured tokens would freeze the tab.
  if (payloadCut && whole !== undefined) return <PlainJson>{whole}</PlainJson>;
  return (
    <>
      <Json>{payloadJson}</Json>
      {payloadCut && (
        <p class="quiet">
          {note}{' '}
          <button class="more" onClick={load}>
            Load all of it
          </button>
        </p>
      )}
    </>
  );
}
