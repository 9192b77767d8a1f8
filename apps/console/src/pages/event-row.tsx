import type { VNode } from 'preact';
import type { EventPage, EventReport } from '#store/reports';
import { Content, EventTags } from '../parts/content.js';
import { Deliveries } from '../parts/delivery.js';
import { KeyLink, State, Time } from '../parts/labels.js';
import { Text } from '../parts/text.js';
import { useKept } from '../place.js';
import { usePolled } from '../poll.js';
import { useSession } from '../session.js';

export const COLUMNS = ['Seq', 'Occurred', 'Type', 'Key', 'Deliveries'];

interface EventRowProps {
  readonly found: EventReport;
  /** As they are now. */
  readonly deliveries: EventReport['deliveries'] | undefined;
  /** Sums up only the delivery to this one. */
  readonly destination: string | undefined;
}

/** A search's result. While it is open its content is kept up to date too, as it may be erased. */
export function EventRow({ found, deliveries, destination }: EventRowProps): VNode {
  const [open, setOpen] = useKept(`event ${found.seq}`, false);
  const path = open ? `events?seq=${found.seq}` : null;
  const content = usePolled<EventPage>(path, useSession().revision).data?.events[0] ?? found;
  const event = { ...content, deliveries: deliveries ?? content.deliveries };

  const states = event.deliveries
    .filter((delivery) => !destination || delivery.destination === destination)
    .map(({ state }) => state);
  return (
    <li>
      <div class="event-row">
        <button
          class="disclose mono"
          aria-label={`Seq ${event.seq}`}
          aria-expanded={open}
          onClick={() => setOpen(!open)}
        >
          {event.seq}
        </button>
        <Time at={event.occurredAt} />
        <span class="type">
          <Text>{event.type}</Text> <EventTags event={event} />
        </span>
        <span class="key">
          {event.key === null ? <span class="quiet">no key</span> : <KeyLink name={event.key} />}
        </span>
        <span class="states">
          {states.length === 0 && <span class="quiet">none</span>}
          {[...new Set(states)].sort().map((state) => (
            <State
              key={state}
              of={state}
              count={destination ? '' : String(states.filter((one) => one === state).length)}
            />
          ))}
        </span>
      </div>
      {open && (
        <div class="halves">
          <Content event={event} />
          <Deliveries event={event} />
        </div>
      )}
    </li>
  );
}
