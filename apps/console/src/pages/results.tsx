import type { VNode } from 'preact';
import { nearTo } from '#admin/near';
import type { DeliveryReport, EventReport, Filter } from '#store/reports';
import { count } from '../format.js';
import { Problem } from '../parts/page.js';
import { usePolled } from '../poll.js';
import { type Search, useSearch } from '../search.js';
import { useSession } from '../session.js';
import { COLUMNS, EventRow } from './event-row.js';

const BLOCK_ROWS = 100;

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
        <div class="panel events">
          <div class="columns" aria-hidden="true">
            {COLUMNS.map((column) => (
              <span key={column}>{column}</span>
            ))}
          </div>
          <ul aria-label="Events">
            {blocks.map((block) => (
              <Block key={block[0]?.seq} events={block} destination={destination} />
            ))}
          </ul>
        </div>
      )}
      {error?.status !== 400 && <SearchProgress search={search} />}
    </>
  );
}

function Block({ events, destination }: { events: EventReport[]; destination?: string }): VNode {
  const path = `deliveries?seqs=${events.map(({ seq }) => seq).join()}`;
  const { data } = usePolled<Record<string, DeliveryReport[]>>(path, useSession().revision);
  return (
    <>
      {events.map((event) => (
        <EventRow
          key={event.seq}
          found={event}
          deliveries={data?.[event.seq]}
          destination={destination}
        />
      ))}
    </>
  );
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
      <h2>Events that come close</h2>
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
        <button onClick={searching ? stop : more}>{searching ? 'Stop' : 'Search further'}</button>
      )}
    </div>
  );
}

function describe({ events, next, searching }: Search): string {
  if (next === undefined) return searching ? 'Searching…' : 'Nothing was searched.';
  const found = count(events.length, 'event');
  if (next !== null) return `${found} so far, back to seq ${next}${searching ? '…' : '.'}`;
  return events.length === 0 ? 'No event matches.' : `${found}, and no more.`;
}
