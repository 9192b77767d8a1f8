import type { VNode } from 'preact';
import type { Overview, Sample } from '#store/reports';
import { amount, clock, count, list, perSecond, span } from '../format.js';
import { Chart } from '../parts/chart.js';
import { TONES } from '../parts/labels.js';
import { Empty, Page, Problem } from '../parts/page.js';
import { useSession } from '../session.js';
import { DestinationList } from './destination.js';
import { Operations } from './operations.js';

type Destinations = Overview['destinations'];

const sum = (values: readonly number[]): number => values.reduce((a, b) => a + b, 0);

export function OverviewPage(): VNode {
  const { destinations, captures, schema, now } = useSession().overview;
  const stamp = (
    <span class="quiet">
      Schema <code>{schema}</code> at {clock(now)} UTC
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
          Add one to the configuration, and run <code>ferrybox migrate</code>.
        </Empty>
      </Page>
    );
  }
  return (
    <Page
      title="Overview"
      lead={verdictOn(destinations) + capturesNote(problems.length)}
      tools={stamp}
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
    if (divergence) return `${destination} holds events that the source does not have`;
    if (state === 'stuck' || state === 'unserved' || state === 'paused')
      return `${destination} is ${state}`;
    return differences ? `${destination} has differences` : [];
  });
  const all = count(destinations.length, 'destination');
  if (troubles.length === 0) return `${all}, and none needs attention.`;
  if (troubles.length > 3) return `${all}, and ${troubles.length} need attention.`;
  return `${all}: ${list(troubles)}.`;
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
        <p class="figure">{amount(destinations, 'owed')}</p>
        <dl class="parts">
          {(['failed', 'held', 'retrying'] as const).map((state) => (
            <div key={state} class={total(state) > 0 ? TONES[state] : 'plain'}>
              <dt>{state}</dt>
              <dd>{amount(destinations, state)}</dd>
            </div>
          ))}
        </dl>
      </section>
      <section class="panel">
        <h2>Longest lag</h2>
        <p class="figure">
          {span(worst.lagSeconds)} {worst.lagSeconds > 0 && <small>{worst.destination}</small>}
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
          {perSecond(total('rate'))} <small>over the last minute</small>
        </p>
        <Chart axes label="Rate" samples={samples} measure="rate" tone="busy" />
      </section>
    </div>
  );
}
