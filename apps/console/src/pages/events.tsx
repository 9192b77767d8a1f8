import type { TargetedSubmitEvent, VNode } from 'preact';
import { useLayoutEffect, useRef } from 'preact/hooks';
import type { Filter } from '#store/reports';
import { ActionButton } from '../actions/action.js';
import { redrive, skip } from '../actions/flags.js';
import { EVENT_WORDS } from '../meanings.js';
import { FILTER_LABELS } from '../parts/labels.js';
import { Page } from '../parts/page.js';
import { VERBATIM } from '../parts/text.js';
import { useDisclosure } from '../place.js';
import { go, href } from '../route.js';
import { useSearch } from '../search.js';
import { useDestination, useSession } from '../session.js';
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
    <Page
      title="Events"
      lead="The newest event is first. Click its number to see its payload and deliveries. Times are in UTC."
      words={EVENT_WORDS}
      tools={tools}
    >
      <Filters filter={filter} onSearch={onSearch} />
      <Results search={search} destination={filter.destination} />
      {search.next === null && search.events.length === 0 && <Near filter={filter} />}
    </Page>
  );
}

type Name = keyof Filter;

const NAMES = Object.keys(FILTER_LABELS) as Name[];
const [COMMON, RARE] = [NAMES.slice(0, 6), NAMES.slice(6)];
const STATES =
  'owed failed held retrying scheduled pending delivered filtered skipped cancelled'.split(' ');
const TIME = '2h or 2026-01-31 09:00';
const EXAMPLES: Partial<Record<Name, string>> = {
  search: '42 or {"sku":"TEA"}',
  type: 'order.*',
  keyPrefix: 'order/',
  payload: '{"status":"paid"}',
  metadata: '{"correlationId":"abc"}',
  since: TIME,
  until: TIME,
  deliveredSince: TIME,
  deliveredUntil: TIME,
};

interface FiltersProps {
  readonly filter: Filter;
  readonly onSearch: (filter: Filter) => void;
}

function Filters({ filter, onSearch }: FiltersProps): VNode {
  const { destinations } = useSession().overview;
  const form = useRef<HTMLFormElement>(null);
  const [more, toggle] = useDisclosure('more filters');
  // What the address asks for is a choice even if it is unknown, so that the form does not lie.
  const choices: Partial<Record<Name, (string | undefined)[]>> = {
    destination: [...destinations.map(({ destination }) => destination), filter.destination],
    state: [...STATES, filter.state],
  };

  // The fields follow the address, and are otherwise left to whoever is typing.
  useLayoutEffect(() => {
    for (const name of NAMES)
      (form.current?.elements.namedItem(name) as HTMLInputElement).value = filter[name] ?? '';
  }, [href('', filter)]);

  function submit(event: TargetedSubmitEvent<HTMLFormElement>): void {
    event.preventDefault();
    onSearch(Object.fromEntries(new FormData(event.currentTarget)));
  }

  const field = (name: Name): VNode => (
    <label key={name} class="field" hidden={RARE.includes(name) && !more && !filter[name]}>
      <span>{FILTER_LABELS[name]}</span>
      {choices[name] ? (
        <select name={name}>
          <option value="">any</option>
          {[...new Set(choices[name])].map((one) => one && <option key={one}>{one}</option>)}
        </select>
      ) : (
        <input name={name} placeholder={EXAMPLES[name]} {...VERBATIM} />
      )}
    </label>
  );

  return (
    <form ref={form} class="panel filters" role="search" aria-label="Events" onSubmit={submit}>
      <div class="fields">{COMMON.map(field)}</div>
      <div class="fields" hidden={!more && !RARE.some((name) => filter[name])}>
        {RARE.map(field)}
      </div>
      <div class="buttons">
        <button class="primary">Search</button>
        <button type="button" class="plain" {...toggle}>
          {more ? 'Fewer filters' : 'More filters'}
        </button>
        <button type="reset" class="plain" onClick={() => onSearch({})}>
          Clear
        </button>
      </div>
    </form>
  );
}
