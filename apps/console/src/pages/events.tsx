import type { VNode } from 'preact';
import type { Filter } from '#store/reports';
import { ActionButton } from '../actions/button.js';
import { redrive, skip } from '../actions/flags.js';
import { Page } from '../parts/page.js';
import { go, href } from '../route.js';
import { useSearch } from '../search.js';
import { useDestination } from '../session.js';
import { Filters } from './filters.js';
import { Near, Results } from './results.js';

export function EventsPage({ filter }: { filter: Filter }): VNode {
  const search = useSearch(filter);
  const target = useDestination(filter.destination);

  function onSearch(wanted: Filter): void {
    const sorted = (one: Filter): string =>
      href('', Object.fromEntries(Object.entries(one).sort()));
    if (sorted(wanted) === sorted(filter)) search.again();
    else go('events', wanted);
  }

  const tools = Object.keys(filter).length > 0 && search.events.length > 0 && (
    <>
      <ActionButton label="Skip all matches" action={skip(filter, target)} />
      <ActionButton label="Re-drive all matches" action={redrive(filter, target)} />
    </>
  );
  return (
    <Page title="Events" lead="Newest first. Times are in UTC." tools={tools}>
      <Filters filter={filter} onSearch={onSearch} />
      <Results search={search} destination={filter.destination} />
      {search.next === null && search.events.length === 0 && <Near filter={filter} />}
    </Page>
  );
}
