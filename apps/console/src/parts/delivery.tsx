import type { ComponentChildren, VNode } from 'preact';
import type { DeliveryRef, DeliveryReport, EventReport } from '#store/reports';
import { ActionButton } from '../actions/action.js';
import { redrive, skip } from '../actions/flags.js';
import { count } from '../format.js';
import { useDisclosure } from '../place.js';
import { href } from '../route.js';
import { ownerOf, useDestination, useSession } from '../session.js';
import { DestinationName, State, Time } from './labels.js';
import { Reason } from './reason.js';
import { NotGiven, Sent } from './sent.js';
import { LongText } from './text.js';

interface DeliveryProps {
  readonly event: Pick<DeliveryRef, 'seq' | 'key'>;
  readonly delivery: DeliveryReport;
  /** For a line that sums up a key: this event's version, and facts about the key's other events. */
  readonly summary?: { readonly version: string; readonly facts: readonly string[] };
  /** Goes beside its buttons. */
  readonly tools?: ComponentChildren;
}

/** One event at one destination: whether it arrived, why not, and what can be done. */
export function Delivery({ event, delivery, summary, tools }: DeliveryProps): VNode {
  const { destination, state, attempts, deliveredAt, attemptError, skippedAt, waitsFor } = delivery;
  const status = useDestination(destination);
  const filter = { destination, key: event.key ?? undefined, seq: event.seq };
  const subject = `seq ${event.seq} for ${destination}`;
  const owed = !['delivered', 'filtered', 'skipped', 'cancelled'].includes(state);
  const waits = state === 'pending' || state === 'held' || state === 'scheduled';
  const halted = state === 'pending' && status?.reason;
  const [open, toggle] = useDisclosure(`sent ${summary ? 'newest ' : ''}${subject}`);
  const shows = state === 'filtered' ? 'Why' : 'Content';

  return (
    <li class="delivery">
      <b>
        <DestinationName of={destination} />
      </b>
      <State of={state} />
      <span class="detail quiet">
        {summary && `v${summary.version} · `}
        {state === 'delivered' && deliveredAt && <Time at={deliveredAt} />}
        {state === 'skipped' && skippedAt && <Time at={skippedAt} />}
        {delivery.cancelledAt && <Time at={delivery.cancelledAt} />}
        {state === 'filtered' && `by the option "${delivery.filteredBy ?? 'filter'}"`}
        {state === 'scheduled' && (waitsFor ? 'for later, and ' : 'for later')}
        {waits && waitsFor && <Behind blocker={waitsFor} />}
        {waits &&
          !waitsFor &&
          state !== 'scheduled' &&
          (deliveredAt ? 'not sent again yet' : 'not sent yet')}
        {(state === 'failed' || state === 'retrying') && `after ${count(attempts, 'attempt')}`}
        {summary?.facts.map((fact) => ` · ${fact}`)}
      </span>
      <span class="buttons">
        {tools}
        {state !== 'cancelled' && (
          <button
            class="plain"
            title={
              state === 'filtered'
                ? 'Show why the event was left out'
                : 'Show what this destination gets'
            }
            aria-label={`${shows}: ${subject}`}
            {...toggle}
          >
            {shows}
          </button>
        )}
        {owed && <ActionButton plain action={skip(filter, status)} subject={subject} />}
        {!waits && state !== 'cancelled' && (
          <ActionButton plain={!owed} action={redrive(filter, status)} subject={subject} />
        )}
      </span>
      {state !== 'delivered' && <Past delivery={delivery} />}
      {state !== 'delivered' && attemptError && (
        <p class="error">
          <LongText>{attemptError}</LongText>
        </p>
      )}
      {halted && (
        <p class="past">
          <Reason of={status}>{halted}</Reason>
        </p>
      )}
      {open && <Sent seq={event.seq} destination={destination} />}
    </li>
  );
}

function Behind({ blocker }: { blocker: DeliveryRef }): VNode {
  const { seq, keyVersion, state, destination } = blocker;
  return (
    <>
      waits for <a href={href('events', { destination, seq })}>v{keyVersion}</a>, which{' '}
      {state === 'failed' ? 'has' : 'is'} {state}
    </>
  );
}

/** What its present state does not tell: above all, that it has arrived before. */
function Past({ delivery }: { delivery: DeliveryReport }): VNode | null {
  const { deliveredAt, resetAt, attemptedAt, attemptError } = delivery;
  const facts = Object.entries({
    'Last delivered': deliveredAt,
    'Queued again': resetAt,
    'Last attempt': attemptError && attemptedAt,
  }).flatMap(([what, at]) => (at ? { what, at } : []));
  if (facts.length === 0) return null;
  return (
    <p class="past">
      {facts.map(({ what, at }, index) => (
        <>
          {index > 0 && ' · '}
          <span>
            {what} <Time at={at} />
          </span>
        </>
      ))}
    </p>
  );
}

export function Deliveries({ event }: { event: EventReport }): VNode {
  // Several deliveries may be to the endpoints of one destination.
  const given = new Set(event.deliveries.map(({ destination }) => ownerOf(destination)));
  const others = useSession().overview.destinations.filter(
    ({ destination }) => !given.has(destination),
  ).length;
  return (
    <div>
      {event.deliveries.length === 0 ? (
        <p class="quiet">This event was not sent to any destination.</p>
      ) : (
        <ul class="deliveries">
          {event.deliveries.map((delivery) => (
            <Delivery key={delivery.destination} event={event} delivery={delivery} />
          ))}
        </ul>
      )}
      {others > 0 && <NotGiven seq={event.seq} count={count(others, 'other destination')} />}
    </div>
  );
}
