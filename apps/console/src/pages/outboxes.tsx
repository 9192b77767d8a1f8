import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { OutboxStatus } from '#store/reports';
import { amount, list, perSecond, span } from '../format.js';
import { DESTINATION_WORDS } from '../meanings.js';
import { outboxHref } from '../outbox.js';
import { States } from '../parts/labels.js';
import { Empty, Listing, Page } from '../parts/page.js';
import { Text, VERBATIM } from '../parts/text.js';

const COLUMNS = ['Outbox', 'Destinations', 'Owed', 'Failed', 'Longest lag', 'Rate'];
const SEARCH_FROM = 10;

/** The first thing that an operator should know of it, if anything. */
function troubleOf({ error, destinations, captures }: OutboxStatus): string | undefined {
  const reasons = destinations.flatMap(
    ({ destination, state, reason, divergence, differences }) => {
      const calm = state === 'backfilling' ? null : reason;
      const why =
        divergence ??
        calm ??
        (differences ? 'The last verification found rows that differ from the outbox.' : null);
      return why === null ? [] : `${destination}: ${why}`;
    },
  );
  return error ?? reasons[0] ?? captures.find(({ problem }) => problem)?.problem ?? undefined;
}

function verdictOn(outboxes: readonly OutboxStatus[]): string {
  const all = `${outboxes.length.toLocaleString('en')} ${outboxes.length === 1 ? 'outbox' : 'outboxes'}`;
  const names = outboxes.filter(troubleOf).map(({ outbox }) => outbox);
  const pending = outboxes.filter((one) => one.pending).length;
  const waiting =
    pending > 0 ? ` ${pending} ${pending === 1 ? 'has' : 'have'} not answered yet.` : '';
  if (names.length === 0)
    return pending > 0 ? `${all}.${waiting}` : `${all}, and none needs attention.`;
  const who = names.length > 3 ? `${names.length} of them` : list(names);
  return `${all}: ${who} ${names.length === 1 ? 'needs' : 'need'} attention.${waiting}`;
}

/** All outboxes of a deployment, with those that need attention first. */
export function OutboxesPage({ outboxes }: { outboxes: readonly OutboxStatus[] }): VNode {
  const [wanted, setWanted] = useState('');
  const shown = outboxes
    .filter(({ outbox }) => outbox.toLowerCase().includes(wanted.trim().toLowerCase()))
    .toSorted(
      (a, b) =>
        Number(!troubleOf(a)) - Number(!troubleOf(b)) ||
        a.outbox.localeCompare(b.outbox, 'en', { numeric: true }),
    );
  const search = outboxes.length >= SEARCH_FROM && (
    <input
      type="search"
      aria-label="Find an outbox"
      placeholder="Find an outbox"
      onInput={({ currentTarget }) => setWanted(currentTarget.value)}
      {...VERBATIM}
    />
  );
  return (
    <Page
      title="Outboxes"
      lead={verdictOn(outboxes)}
      tools={search}
      words={['outbox', ...DESTINATION_WORDS]}
    >
      {shown.length > 0 ? (
        <Listing name="Outboxes" columns={COLUMNS}>
          {shown.map((status) => (
            <Row key={status.outbox} status={status} />
          ))}
        </Listing>
      ) : (
        <Empty
          title={wanted ? 'No outbox has this text in its name.' : 'There is no outbox yet.'}
        />
      )}
    </Page>
  );
}

function Row({ status }: { status: OutboxStatus }): VNode {
  const { outbox, destinations, error, pending } = status;
  const trouble = troubleOf(status);
  const figures = {
    Owed: amount(destinations, 'owed'),
    Failed: amount(destinations, 'failed'),
    'Longest lag': span(Math.max(0, ...destinations.map(({ lagSeconds }) => lagSeconds))),
    Rate: perSecond(destinations.reduce((sum, { rate }) => sum + rate, 0)),
  };
  return (
    <li class="outbox-row">
      <h2>
        <a href={outboxHref(outbox)}>{outbox}</a>
      </h2>
      {pending && <span class="quiet">Loading…</span>}
      {error !== null && (
        <span class="states">
          <span class="state bad">unavailable</span>
        </span>
      )}
      {!pending && error === null && (
        <>
          <States of={destinations.map(({ state }) => state)} counted />
          <dl>
            {Object.entries(figures).map(([name, value]) => (
              <div key={name}>
                <dt>{name}</dt>
                <dd>{value}</dd>
              </div>
            ))}
          </dl>
        </>
      )}
      {trouble && (
        <p class="quiet">
          <Text>{trouble}</Text>
        </p>
      )}
    </li>
  );
}
