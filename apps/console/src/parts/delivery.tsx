import type { ComponentChildren, VNode } from 'preact';
import type { DeliveryReport, EventReport } from '#admin/reports.js';
import { ActionButton } from '../actions/button.js';
import { redrive, skip } from '../actions/flags.js';
import { count } from '../format.js';
import { href } from '../route.js';
import { useDestination } from '../session.js';
import { State, Time } from './labels.js';
import { LongText } from './text.js';

export const isOwed = ({ state }: DeliveryReport): boolean =>
  state !== 'delivered' && state !== 'skipped';

interface DeliveryProps {
  readonly event: EventReport;
  readonly delivery: DeliveryReport;
  /** Goes before what is said of it. */
  readonly children?: ComponentChildren;
}

/** One event at one destination: whether it arrived, why not, and what can be done. */
export function Delivery({ event, delivery, children }: DeliveryProps): VNode {
  const { destination, state, attempts, deliveredAt, lastError } = delivery;
  const status = useDestination(destination);
  const filter = { destination, key: event.key ?? undefined, seq: event.seq };
  const subject = `seq ${event.seq} for ${destination}`;
  const waits = state === 'pending' || state === 'held' || state === 'scheduled';
  const reason = state === 'pending' ? status?.reason : isOwed(delivery) && lastError;

  return (
    <li class="delivery">
      <b>{destination}</b>
      <State of={state} />
      <span class="detail quiet">
        {children}
        {state === 'delivered' && deliveredAt && <Time at={deliveredAt} />}
        {state === 'skipped' && 'by an operator'}
        {state === 'scheduled' && 'for later'}
        {state === 'pending' && 'not sent yet'}
        {state === 'held' && (
          <>
            behind{' '}
            <a href={href('failures', { destination, key: event.key })}>an earlier failure</a>
          </>
        )}
        {(state === 'failed' || state === 'retrying') && `after ${count(attempts, 'attempt')}`}
      </span>
      <span class="buttons">
        {isOwed(delivery) && <ActionButton plain action={skip(filter)} subject={subject} />}
        {!waits && (
          <ActionButton
            plain={!isOwed(delivery)}
            action={redrive(filter, status)}
            subject={subject}
          />
        )}
      </span>
      {reason && (
        <p class="error">
          <LongText>{reason}</LongText>
        </p>
      )}
    </li>
  );
}

export function Deliveries({ event }: { event: EventReport }): VNode {
  if (event.deliveries.length === 0) return <p class="quiet">No destination takes this event.</p>;
  return (
    <ul class="deliveries">
      {event.deliveries.map((delivery) => (
        <Delivery key={delivery.destination} event={event} delivery={delivery} />
      ))}
    </ul>
  );
}
