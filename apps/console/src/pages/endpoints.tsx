import type { TargetedSubmitEvent, VNode } from 'preact';
import type { EndpointPage, EndpointStatus } from '#store/reports';
import { number } from '../format.js';
import { MEANINGS } from '../meanings.js';
import { Ago } from '../parts/labels.js';
import { Empty, Loaded, Page, Table } from '../parts/page.js';
import { LongText, Text, VERBATIM } from '../parts/text.js';
import { useLive } from '../poll.js';
import { go, href, type Query, withQuery } from '../route.js';

const COLUMNS = ['Tenant', 'Endpoint', 'State', 'Owed', 'Last error'];
const TONES = { active: 'good', failing: 'warn', disabled: 'plain' };
const REASONS = {
  requested: 'because someone asked for it',
  gone: 'because it answered 410 Gone',
  failing: 'because it kept failing',
  copied: 'because this database is a copy',
};

export function EndpointsPage({ query }: { query: Query }): VNode {
  const { destination, tenant, state } = query;
  const page = useLive<EndpointPage>(withQuery('endpoints', query));

  function submit(event: TargetedSubmitEvent<HTMLFormElement>): void {
    event.preventDefault();
    go('endpoints', { destination, ...Object.fromEntries(new FormData(event.currentTarget)) });
  }

  return (
    <Page
      title={destination ? `Endpoints of ${destination}` : 'Endpoints'}
      lead="These are the webhook URLs that your customers have registered. Only the host is shown, because the rest of a URL may contain a secret."
      words={['endpoint', 'tenant', 'active', 'failing', 'disabled', 'owed']}
    >
      <form class="panel filters" role="search" aria-label="Endpoints" onSubmit={submit}>
        <div class="fields">
          <label class="field">
            <span>Tenant</span>
            <input name="tenant" defaultValue={tenant} {...VERBATIM} />
          </label>
          <label class="field">
            <span>State</span>
            <select name="state">
              <option value="">any</option>
              {Object.keys(TONES).map((one) => (
                <option key={one} selected={one === state}>
                  {one}
                </option>
              ))}
            </select>
          </label>
        </div>
        <div class="buttons">
          <button class="primary">Search</button>
        </div>
      </form>
      <Loaded from={page}>
        {({ endpoints }) =>
          endpoints.length === 0 ? (
            <Empty title="No endpoint matches.">
              If you search by tenant, type the whole value. A part of it does not match.
            </Empty>
          ) : (
            <Table name="Endpoints" columns={COLUMNS}>
              {endpoints.map(row)}
            </Table>
          )
        }
      </Loaded>
      {page.data?.next && (
        <a class="button older" href={href('endpoints', { ...query, after: page.data.next })}>
          More endpoints
        </a>
      )}
    </Page>
  );
}

function row(endpoint: EndpointStatus): VNode {
  const { id, tenant, origin, state, owed, lastError, disabledReason } = endpoint;
  const destination = `${endpoint.destination}/${id}`;
  const since = endpoint.disabledAt ?? endpoint.failingSince;
  return (
    <tr key={id}>
      <td>
        <b>
          <Text>{tenant}</Text>
        </b>
      </td>
      <td>
        <a href={href('events', { destination })} title="Show the events of this endpoint">
          <Text>{origin}</Text>
        </a>
        <div class="mono quiet">{id}</div>
      </td>
      <td>
        <span class={`state ${TONES[state]}`} title={MEANINGS[state]}>
          {state}
        </span>{' '}
        {since && (
          <span class="quiet">
            {state === 'failing' && 'started '}
            <Ago at={since} />
            {disabledReason && `, ${REASONS[disabledReason]}`}
          </span>
        )}
      </td>
      <td>
        {owed > 0 ? (
          <a href={href('events', { destination, state: 'owed' })}>
            {number(owed)}
            {owed === 10_000 && ' or more'}
          </a>
        ) : (
          <span class="quiet">0</span>
        )}
      </td>
      <td class="mono quiet">{lastError && <LongText>{lastError}</LongText>}</td>
    </tr>
  );
}
