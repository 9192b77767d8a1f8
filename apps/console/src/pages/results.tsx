import type { VNode } from 'preact';
import { nearTo } from '#admin/near';
import type { DeliveryReport, EventPage, EventReport, Filter } from '#store/reports';
import { count } from '../format.js';
import { Content, EventTags } from '../parts/content.js';
import { Deliveries } from '../parts/delivery.js';
import { KeyLink, States, Time } from '../parts/labels.js';
import { Listing, Problem } from '../parts/page.js';
import { Text } from '../parts/text.js';
import { useDisclosure } from '../place.js';
import { useLive } from '../poll.js';
import { type Search, useSearch } from '../search.js';
import { ownerOf } from '../session.js';

const BLOCK_ROWS = 100;
const COLUMNS = ['Seq', 'Occurred', 'Type', 'Key', 'Deliveries'];

interface ResultsProps {
  readonly search: Search;
  readonly destination: string | undefined;
}

/** The rows stay as they were found, and their deliveries are kept up to date. */
export function Results({ search, destination }: ResultsProps): VNode {
  const { events, error } = search;
  const blocks = Array.from({ length: Math.ceil(events.length / BLOCK_ROWS) }, (_, index) =>
    events.slice(index * BLOCK_ROWS, (index + 1) * BLOCK_ROWS),
  );
  return (
    <>
      {error && <Problem>{error.message}</Problem>}
      {events.length > 0 && (
        <Listing name="Events" columns={COLUMNS}>
          {blocks.map((block) => (
            <Block key={block[0]?.seq} events={block} destination={destination} />
          ))}
        </Listing>
      )}
      {error?.status !== 400 && <SearchProgress search={search} />}
    </>
  );
}

function Block({ events, destination }: { events: EventReport[]; destination?: string }): VNode[] {
  const path = `deliveries?seqs=${events.map(({ seq }) => seq).join()}`;
  const { data } = useLive<Record<string, DeliveryReport[]>>(path);
  return events.map((one) => (
    <EventRow key={one.seq} found={one} deliveries={data?.[one.seq]} destination={destination} />
  ));
}

/** For a filter that matches nothing. No bulk action is offered on what merely comes close. */
export function Near({ filter }: { filter: Filter }): VNode | null {
  const near = nearTo(filter);
  return near ? <NearResults filter={near} /> : null;
}

function NearResults({ filter }: { filter: Filter }): VNode | null {
  const search = useSearch(filter);
  if (search.next === null && search.events.length === 0) return null;
  return (
    <>
      <h2>Similar events</h2>
      <Results search={search} destination={filter.destination} />
    </>
  );
}

export function SearchProgress({ search }: { search: Search }): VNode {
  const { searching, next, stop, more } = search;
  return (
    <div class="search-progress">
      {searching && <progress aria-label="Searching" />}
      <p class="quiet" role="status">
        {describe(search)}
      </p>
      {next !== null && (
        <button onClick={searching ? stop : more}>
          {searching ? 'Stop' : 'Search older events'}
        </button>
      )}
    </div>
  );
}

function describe({ events, next, searching }: Search): string {
  if (next === undefined) return searching ? 'Searching…' : 'The search did not finish.';
  const found = count(events.length, 'event');
  if (next !== null)
    return `Found ${found} so far. Events before seq ${next} are not searched yet${searching ? '…' : '.'}`;
  return events.length === 0 ? 'No event matches.' : `Found ${found}. The search is complete.`;
}

interface EventRowProps {
  readonly found: EventReport;
  /** As they are now. */
  readonly deliveries: EventReport['deliveries'] | undefined;
  /** Sums up only the delivery to this one. */
  readonly destination: string | undefined;
}

/** A search's result. While it is open its content is kept up to date too, as it may be erased. */
function EventRow({ found, deliveries, destination }: EventRowProps): VNode {
  const [open, toggle] = useDisclosure(`event ${found.seq}`);
  const path = open ? `events?seq=${found.seq}` : null;
  const content = useLive<EventPage>(path).data?.events[0] ?? found;
  const event = { ...content, deliveries: deliveries ?? content.deliveries };

  const states = event.deliveries
    .filter(({ destination: own }) => !destination || [own, ownerOf(own)].includes(destination))
    .map(({ state }) => state);
  return (
    <li>
      <div class="event-row">
        <button class="disclose mono" aria-label={`Seq ${event.seq}`} {...toggle}>
          {event.seq}
        </button>
        <Time at={event.occurredAt} />
        <span class="type">
          <Text>{event.type}</Text> <EventTags event={event} />
        </span>
        <span class="key">
          {event.key === null ? <span class="quiet">no key</span> : <KeyLink name={event.key} />}
        </span>
        <States of={states} counted={!destination} />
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
