import type { VNode } from 'preact';
import type { EventReport } from '#admin/reports.js';
import { Json, Text } from './text.js';

/** What sets an event apart from an ordinary one. */
export function EventTags({ event: { tombstone, origin } }: { event: EventReport }): VNode {
  return (
    <>
      {tombstone && <span class="tag">tombstone</span>}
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
    Id: event.id,
    'Schema version': String(event.schemaVersion),
    Occurred: event.occurredAt,
    Recorded: event.recordedAt,
  };
  return (
    <div class="content">
      <Json>{event.payloadJson}</Json>
      {event.payloadCut && (
        <p class="quiet">
          This is the start of a large payload. For all of it, run{' '}
          <code>ferrybox events --seq {event.seq} --json</code>
        </p>
      )}
      {event.metadataJson !== '{}' && (
        <>
          <p class="label">Metadata</p>
          <Json>{event.metadataJson}</Json>
        </>
      )}
      <dl class="facts">
        {Object.entries(facts).map(([name, value]) => (
          <div key={name}>
            <dt>{name}</dt>
            <dd class="mono">{value}</dd>
          </div>
        ))}
      </dl>
    </div>
  );
}
