import type { VNode } from 'preact';
import type { Overview, Sample } from '#store/reports';
import { amount, clock, count, list, perSecond, span } from '../format.js';
import { DESTINATION_WORDS, MEANINGS } from '../meanings.js';
import { Chart } from '../parts/chart.js';
import { TONES } from '../parts/labels.js';
import { Empty, Page, Problem } from '../parts/page.js';
import { useSession } from '../session.js';
import { DestinationList } from './destination.js';
import { Operations } from './operations.js';

type Destinations = Overview['destinations'];

const MOST_NAMED = 6;
const PARTS = [
  ['failed', 'dead letters'],
  ['held', 'behind an event'],
  ['retrying', 'after an error'],
] as const;

const sum = (values: readonly number[]): number => values.reduce((a, b) => a + b, 0);

export function OverviewPage(): VNode {
  const { destinations, captures, schema, now } = useSession().overview;
  const stamp = (
    <span class="quiet">
      Schema <code>{schema}</code> · updated at {clock(now)} UTC
    </span>
  );
  const problems = captures.flatMap(({ table, problem }) =>
    problem === null ? [] : <Problem key={table}>{problem}</Problem>,
  );
  if (destinations.length === 0) {
    return (
      <Page title="Overview" tools={stamp}>
        {problems}
        <Empty title="No destination is registered.">
          A destination receives the events of the outbox. Add one to the configuration, and run{' '}
          <code>ferrybox migrate</code>.
        </Empty>
      </Page>
    );
  }
  return (
    <Page
      title="Overview"
      lead={verdictOn(destinations) + capturesNote(problems.length)}
      tools={stamp}
      words={[
        ...DESTINATION_WORDS,
        'log',
        'mirror',
        'side effect',
        'verify',
        'key',
        're-drive',
        'skip',
      ]}
    >
      {problems}
      <Operations />
      <Totals destinations={destinations} />
      <DestinationList of={destinations} />
    </Page>
  );
}

const capturesNote = (stuck: number): string =>
  stuck > 0 ? ` ${count(stuck, 'captured table')} may be missing events.` : '';

function verdictOn(destinations: Destinations): string {
  const troubles = destinations.flatMap(({ destination, state, differences, divergence }) => {
    if (divergence) return { destination, trouble: 'has events that the outbox has lost' };
    if (state === 'unserved') return { destination, trouble: 'has no running relay' };
    if (state === 'stuck' || state === 'paused') return { destination, trouble: `is ${state}` };
    return differences ? { destination, trouble: 'differs from the outbox' } : [];
  });
  const all = count(destinations.length, 'destination');
  if (troubles.length === 0) return `${all}, and none needs attention.`;
  if (troubles.length <= 3)
    return `${all}: ${list(troubles.map(({ destination, trouble }) => `${destination} ${trouble}`))}.`;
  const names = troubles.slice(0, MOST_NAMED).map(({ destination }) => destination);
  if (troubles.length > MOST_NAMED) names.push(`${troubles.length - MOST_NAMED} more`);
  return `${all}, and ${troubles.length} need attention: ${list(names)}.`;
}

function Totals({ destinations }: { destinations: Destinations }): VNode {
  const total = (name: 'failed' | 'held' | 'retrying' | 'rate'): number =>
    sum(destinations.map((status) => status[name]));
  const worst = destinations.reduce((a, b) => (b.lagSeconds > a.lagSeconds ? b : a));
  const samples = worst.samples.map(({ at }, index): Sample => {
    const all = destinations.flatMap((status) => status.samples[index] ?? []);
    return {
      at,
      rate: sum(all.map(({ rate }) => rate)),
      lagSeconds: Math.max(...all.map(({ lagSeconds }) => lagSeconds)),
    };
  });

  return (
    <div class="totals">
      <section class="panel">
        <h2>Owed</h2>
        <p class="figure">
          {amount(destinations, 'owed')} <small>not delivered yet</small>
        </p>
        <dl class="parts">
          {PARTS.map(([state, hint]) => (
            <div key={state} class={total(state) > 0 ? TONES[state] : 'plain'}>
              <dt title={MEANINGS[state]}>
                {state} <small>({hint})</small>
              </dt>
              <dd>{amount(destinations, state)}</dd>
            </div>
          ))}
        </dl>
      </section>
      <section class="panel">
        <h2>Longest lag</h2>
        <p class="figure">
          {span(worst.lagSeconds)}{' '}
          {worst.lagSeconds > 0 && <small>oldest waiting event, for {worst.destination}</small>}
        </p>
        <Chart
          axes
          label="Longest lag"
          samples={samples}
          measure="lagSeconds"
          tone={worst.reason ? TONES[worst.state] : 'busy'}
        />
      </section>
      <section class="panel">
        <h2>Rate</h2>
        <p class="figure">
          {perSecond(total('rate'))} <small>deliveries, over the last minute</small>
        </p>
        <Chart axes label="Rate" samples={samples} measure="rate" tone="busy" />
      </section>
    </div>
  );
}
