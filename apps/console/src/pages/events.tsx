import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Filter } from '#admin/reports.js';
import { ActionButton } from '../actions/button.js';
import { redrive, skip } from '../actions/flags.js';
import { count } from '../format.js';
import { Page, Problem } from '../parts/page.js';
import { go, href } from '../route.js';
import { type Search, useSearch } from '../search.js';
import { useDestination } from '../session.js';
import { COLUMNS, EventRow } from './event-row.js';
import { Filters } from './filters.js';

export function EventsPage({ filter }: { filter: Filter }): VNode {
  const [revision, setRevision] = useState(0);
  const search = useSearch(filter, revision);
  const target = useDestination(filter.destination);
  const again = (): void => setRevision((last) => last + 1);

  function onSearch(wanted: Filter): void {
    if (href('', wanted) === href('', filter)) again();
    else go('events', wanted);
  }

  const tools = Object.keys(filter).length > 0 && search.events.length > 0 && (
    <>
      <ActionButton label="Skip all matches" action={{ ...skip(filter), onRun: again }} />
      <ActionButton
        label="Re-drive all matches"
        action={{ ...redrive(filter, target), onRun: again }}
      />
    </>
  );
  return (
    <Page title="Events" lead="Newest first. Times are in UTC." tools={tools}>
      <Filters filter={filter} onSearch={onSearch} />
      {search.error && <Problem>{search.error.message}</Problem>}
      {search.events.length > 0 && (
        <div class="panel events">
          <div class="columns" aria-hidden="true">
            {COLUMNS.map((column) => (
              <span key={column}>{column}</span>
            ))}
          </div>
          <ul aria-label="Events">
            {search.events.map((event) => (
              <EventRow key={event.seq} found={event} destination={filter.destination} />
            ))}
          </ul>
        </div>
      )}
      {search.error?.status !== 400 && <SearchProgress search={search} />}
    </Page>
  );
}

function SearchProgress({ search }: { search: Search }): VNode {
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
