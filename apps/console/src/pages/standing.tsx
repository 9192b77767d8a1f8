import type { VNode } from 'preact';
import type { DestinationStatus, EventPage, EventReport } from '#admin/reports.js';
import { takes } from '#core/destinations/type-patterns.js';
import { list } from '../format.js';
import { Delivery, isOwed } from '../parts/delivery.js';
import { Text } from '../parts/text.js';
import { useSession } from '../session.js';

/** For each destination, the oldest of a key's events that it is owed, or else its newest. */
export function Standing({ events, next }: EventPage): VNode {
  const { destinations } = useSession().overview;
  const all = events.flatMap((event) => event.deliveries.map((delivery) => ({ event, delivery })));
  const rows = destinations.map((status) => ({
    status,
    own: all.filter(({ delivery }) => delivery.destination === status.destination),
  }));
  rows.sort((a, b) => Number(a.own.length === 0) - Number(b.own.length === 0));

  return (
    <section class="panel standing" aria-labelledby="standing">
      <h2 id="standing">Where it stands{next && `, by its newest ${events.length} events`}</h2>
      <ul class="deliveries">
        {rows.map(({ status, own }) => {
          const owed = own.filter(({ delivery }) => isOwed(delivery));
          const shown = owed.at(-1) ?? own[0];
          const skipped = own.filter((one) => one !== shown && one.delivery.state === 'skipped');
          return shown ? (
            <Delivery key={status.destination} {...shown}>
              {`v${shown.event.keyVersion ?? ''} · `}
              {owed.length > 1 && `${owed.length - 1} more owed · `}
              {skipped.length > 0 && `${skipped.length} skipped · `}
            </Delivery>
          ) : (
            <li key={status.destination} class="delivery quiet">
              <span>{status.destination}</span>
              <span class="state plain">not sent</span>
              <span class="detail">
                <Text>{whyNotSent(status, events)}</Text>
              </span>
            </li>
          );
        })}
      </ul>
    </section>
  );
}

function whyNotSent({ types, state }: DestinationStatus, events: readonly EventReport[]): string {
  const taken = events.filter(({ type }) => takes(types, type));
  if (taken.length === 0) return `it takes only ${list(types)}`;
  if (state === 'backfilling') return 'it is still being given its history';
  return taken.every(({ origin }) => origin === 'import')
    ? 'it takes no imports, or starts after these'
    : 'its history starts after these events, or has not reached them yet';
}
