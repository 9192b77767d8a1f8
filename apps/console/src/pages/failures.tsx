import type { VNode } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import type { FailureGroup, Filter } from '#store/reports';
import { ActionButton } from '../actions/action.js';
import { redrive, skip } from '../actions/flags.js';
import { number } from '../format.js';
import { DestinationName, EventLink, FilterFacts, KeyLink, State } from '../parts/labels.js';
import { Empty, Loaded, Page, Problem } from '../parts/page.js';
import { Text } from '../parts/text.js';
import { useDisclosure } from '../place.js';
import { useLive } from '../poll.js';
import { href, withQuery } from '../route.js';
import { useSearch } from '../search.js';
import { useDestination } from '../session.js';
import { SearchProgress } from './results.js';

const MOST_GROUPS = 100;

export function FailuresPage({ filter }: { filter: Filter }): VNode {
  const groups = useLive<FailureGroup[]>(withQuery('failures', filter));
  const filtered = Object.keys(filter).length > 0;
  return (
    <Page
      title="Failures"
      lead="Failed deliveries (dead letters) and retrying deliveries, grouped by their error. Fix the cause first. Then re-drive the deliveries to send them again, or skip them to give up. In an error, # replaces a value that varies."
      words={['delivery', 'failed', 'retrying', 're-drive', 'skip', 'key', 'v1, v2, …', 'seq']}
      tools={filtered && <a href={href('failures')}>Show all failures</a>}
    >
      {filtered && <FilterFacts filter={filter} />}
      <Loaded from={groups}>
        {(found) =>
          found.length === 0 ? (
            <Empty
              title={`No ${filtered ? 'matching ' : ''}delivery has failed or is being retried.`}
            />
          ) : (
            <ul class="panel" aria-label="Causes">
              {found.map((group) => (
                <Group key={`${group.destination} ${group.cause}`} group={group} within={filter} />
              ))}
            </ul>
          )
        }
      </Loaded>
      {groups.data?.length === MOST_GROUPS && (
        <p class="quiet">Only the {MOST_GROUPS} largest groups are shown.</p>
      )}
    </Page>
  );
}

function Group({ group, within }: { group: FailureGroup; within: Filter }): VNode {
  const { destination, cause, example } = group;
  const filter = { ...within, destination, cause };
  const target = useDestination(destination);
  const [open, toggle] = useDisclosure(withQuery('keys', filter));
  const subject = `the failures of ${destination} like seq ${example.seq}`;
  return (
    <li class="failure">
      <div class="who">
        <h2>
          <DestinationName of={destination} />
        </h2>
        {(['failed', 'retrying'] as const).map(
          (state) => group[state] > 0 && <State of={state} count={number(group[state])} />,
        )}
      </div>
      <div class="why">
        <p class="cause mono">
          <Text>{cause}</Text>
        </p>
        <p class="quiet">
          The oldest event is <a href={href('events', { seq: example.seq })}>seq {example.seq}</a>,{' '}
          <Text>{example.type}</Text>
          {example.key !== null && (
            <>
              {' '}
              with the key <KeyLink name={example.key} />
            </>
          )}
          .
        </p>
        {example.error !== cause && (
          <p class="quiet">
            Its full error: <Text>{example.error}</Text>
          </p>
        )}
        <button class="disclose" aria-label={`Affected keys of ${subject}`} {...toggle}>
          Affected keys
        </button>
        {open && <Keys filter={filter} total={group.failed + group.retrying} />}
      </div>
      <div class="buttons">
        <a class="button plain" href={href('events', filter)}>
          Show events
        </a>
        <ActionButton plain action={skip(filter, target)} subject={subject} />
        <ActionButton action={redrive(filter, target)} subject={subject} />
      </div>
    </li>
  );
}

/** It is read again when the group grows or shrinks. */
function Keys({ filter, total }: { filter: Filter; total: number }): VNode {
  const search = useSearch(filter);
  const listed = useRef(total);
  useEffect(() => {
    // Not under someone who is reading further down a long list.
    if (listed.current !== total && search.next === null) search.again();
    listed.current = total;
  }, [total]);

  return (
    <>
      <ul class="named" aria-label="Keys">
        {search.events.map((event) => (
          <li key={event.seq}>
            <EventLink of={event} />
          </li>
        ))}
      </ul>
      {search.error && <Problem>{search.error.message}</Problem>}
      {search.next !== null && <SearchProgress search={search} />}
    </>
  );
}
