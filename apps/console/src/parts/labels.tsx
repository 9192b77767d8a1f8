import type { ComponentChildren, VNode } from 'preact';
import type { DeliveryRef, DeliveryState, DestinationStatus, Filter } from '#store/reports';
import { ago, clock } from '../format.js';
import { MEANINGS } from '../meanings.js';
import { href } from '../route.js';
import { useSession } from '../session.js';
import { KeyText, LongText } from './text.js';

type AnyState = DeliveryState | DestinationStatus['state'];

export const TONES: Record<AnyState, 'good' | 'busy' | 'warn' | 'bad' | 'plain'> = {
  idle: 'good',
  delivered: 'good',
  delivering: 'good',
  backfilling: 'busy',
  pending: 'busy',
  scheduled: 'plain',
  filtered: 'plain',
  skipped: 'plain',
  cancelled: 'plain',
  paused: 'warn',
  held: 'warn',
  retrying: 'warn',
  stuck: 'bad',
  unserved: 'bad',
  diverged: 'bad',
  failed: 'bad',
};

/** A destination is `idle` between any two events, which would read oddly beside its rate. */
export function State({ of, count }: { of: AnyState; count?: string }): VNode {
  const word = of === 'idle' ? 'caught up' : of;
  return (
    <span class={`state ${TONES[of]}`} title={MEANINGS[word]}>
      {count && `${count} `}
      {word}
    </span>
  );
}

/** The id of a customer's endpoint is long, so it gets a line of its own and is cut off. */
export function DestinationName({ of }: { of: string }): VNode {
  const [name, endpoint] = of.split('/');
  return (
    <>
      {name}
      {endpoint && (
        <span class="endpoint" title={`The customer's endpoint ${of}`}>
          /{endpoint}
        </span>
      )}
    </>
  );
}

/** The states of an event's deliveries, each once. */
export const States = ({ of, counted }: { of: AnyState[]; counted: boolean }): VNode => (
  <span class="states">
    {of.length === 0 && <span class="quiet">none</span>}
    {[...new Set(of)].sort().map((state) => (
      <State
        key={state}
        of={state}
        count={counted ? String(of.filter((one) => one === state).length) : ''}
      />
    ))}
  </span>
);

export const Time = ({ at }: { at: string }): VNode => (
  <time dateTime={at} title={at}>
    <span class="quiet">{at.slice(0, 10)}</span> {clock(at)}
  </time>
);

export const Ago = ({ at }: { at: string }): VNode => (
  <time dateTime={at} title={at}>
    {ago(at, useSession().overview.now)}
  </time>
);

export const KeyLink = ({ name }: { name: string }): VNode => (
  <a class="mono" href={href('timeline', { key: name })}>
    <KeyText>{name}</KeyText>
  </a>
);

/** An event by its key and version, or by its seq if it has no key. */
export const EventLink = ({
  of,
}: {
  of: Pick<DeliveryRef, 'seq' | 'key' | 'keyVersion'>;
}): VNode =>
  of.key === null ? (
    <a href={href('events', { seq: of.seq })}>seq {of.seq}</a>
  ) : (
    <span>
      <KeyLink name={of.key} /> v{of.keyVersion}
    </span>
  );

export const FILTER_LABELS: Record<keyof Filter, string> = {
  search: 'Key or payload contains',
  destination: 'Destination',
  state: 'State',
  type: 'Event type',
  keyPrefix: 'Key begins with',
  since: 'Occurred since',
  key: 'Exact key',
  payload: 'Payload has (top level)',
  metadata: 'Metadata has (top level)',
  seq: 'Seq (event number)',
  id: 'Event id',
  cause: 'Cause of the error',
  until: 'Occurred before',
  deliveredSince: 'Delivered since',
  deliveredUntil: 'Delivered before',
  audit: 'Audit entry',
};

/** Names, each with its value. */
export const Facts = ({ of }: { of: Record<string, ComponentChildren> }): VNode => (
  <dl class="facts">
    {Object.entries(of).map(([name, value]) => (
      <div key={name}>
        <dt>{name}</dt>
        <dd class="mono">{value}</dd>
      </div>
    ))}
  </dl>
);

/** What a filter chooses, in words. */
export function FilterFacts({ filter }: { filter: Filter }): VNode {
  const facts: Record<string, VNode> = {};
  for (const [name, label] of Object.entries(FILTER_LABELS)) {
    const value = filter[name as keyof Filter];
    if (value) facts[label] = <LongText>{value}</LongText>;
  }
  return <Facts of={facts} />;
}
