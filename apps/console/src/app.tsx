import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Overview, OutboxesOverview } from '#store/reports';
import type { Action } from './actions/action.js';
import { Confirm } from './actions/confirm.js';
import { clock } from './format.js';
import { OUTBOX, outboxHref } from './outbox.js';
import { AuditPage } from './pages/audit.js';
import { ChainPage } from './pages/chain.js';
import { EndpointsPage } from './pages/endpoints.js';
import { EventsPage } from './pages/events.js';
import { FailuresPage } from './pages/failures.js';
import { OutboxesPage } from './pages/outboxes.js';
import { OverviewPage } from './pages/overview.js';
import { SignIn } from './pages/sign-in.js';
import { TimelinePage } from './pages/timeline.js';
import { Header } from './parts/header.js';
import { Empty, Loading, Page } from './parts/page.js';
import { Text } from './parts/text.js';
import { usePolled } from './poll.js';
import { href, type Route, useRoute } from './route.js';
import { SessionContext } from './session.js';

// The server goes on counting for the next request, so a slow count is not lost by this.
const OVERVIEW_TIMEOUT_MS = 15_000;

export function App(): VNode {
  const route = useRoute();
  const [revision, setRevision] = useState(0);
  const [action, propose] = useState<Action | null>(null);
  const { data, error } = usePolled<Overview | OutboxesOverview>(
    'overview',
    revision,
    OVERVIEW_TIMEOUT_MS,
  );
  const overview = data && 'destinations' in data ? data : undefined;
  const all = data && 'outboxes' in data ? data : undefined;
  const refresh = (): void => setRevision((last) => last + 1);

  if (error?.status === 401) return <SignIn refusal={error} onToken={refresh} />;
  return (
    <>
      <Header route={route} overview={data} />
      <main>
        {OUTBOX !== undefined && (
          <p class="this-outbox">
            <a href={outboxHref()}>Outboxes</a> /{' '}
            <strong>
              <Text>{OUTBOX}</Text>
            </strong>
          </p>
        )}
        {error && (
          <p class="banner" role="alert">
            <strong>
              <Text>{error.message}</Text>
            </strong>{' '}
            {overview && `What you see is from ${clock(overview.now)} UTC. `}The console keeps
            trying.
          </p>
        )}
        {all && <OutboxesPage outboxes={all.outboxes} />}
        {overview ? (
          <SessionContext.Provider value={{ overview, revision, propose }}>
            {pageAt(route)}
            {action && <Confirm action={action} onRun={refresh} onClose={() => propose(null)} />}
          </SessionContext.Provider>
        ) : (
          !data && !error && <Loading />
        )}
      </main>
    </>
  );
}

function pageAt({ page, query }: Route): VNode {
  if (page === '') return <OverviewPage />;
  if (page === 'failures') return <FailuresPage filter={query} />;
  if (page === 'events') return <EventsPage filter={query} />;
  if (page === 'audit') return <AuditPage key={query.before} before={query.before} />;
  if (page === 'endpoints') return <EndpointsPage key={href(page, query)} query={query} />;
  if (page === 'chain' && query.event) return <ChainPage key={query.event} event={query.event} />;
  if (page === 'timeline' && query.key)
    return <TimelinePage key={href(page, query)} name={query.key} before={query.before} />;
  return (
    <Page title="Page not found">
      <Empty title="The console has no page at this address.">
        <a href={href('')}>Go to the overview</a>
      </Empty>
    </Page>
  );
}
