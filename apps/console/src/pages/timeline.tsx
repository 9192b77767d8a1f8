import type { VNode } from 'preact';
import type { EventPage, TimelineEvent } from '#admin/reports.js';
import { Delivery, isOwed } from '../parts/delivery.js';
import { Empty, Loaded, Page } from '../parts/page.js';
import { Text } from '../parts/text.js';
import { usePolled } from '../poll.js';
import { href, withQuery } from '../route.js';
import { useSession } from '../session.js';
import { Version } from './version.js';

type Timeline = EventPage<TimelineEvent>;

const PAGE = '20';

export function TimelinePage({ name, before }: { name: string; before?: string }): VNode {
  const path = withQuery('timeline', { key: name, before, limit: PAGE });
  const timeline = usePolled<Timeline>(path, useSession().revision);
  return (
    <Page
      title={name}
      lead="The events of this key, newest first. Times are in UTC."
      tools={before && <a href={href('timeline', { key: name })}>Back to the newest</a>}
    >
      <Loaded from={timeline}>
        {({ events, next }) =>
          events.length === 0 ? (
            <NoEvents name={name.trim()} />
          ) : (
            <>
              {!before && <Standing events={events} next={next} />}
              <ol class="timeline" aria-label="Versions">
                {events.map((event, index) => (
                  <Version key={event.seq} event={event} first={!next && !events[index + 1]} />
                ))}
              </ol>
              {next && (
                <a class="button older" href={href('timeline', { key: name, before: next })}>
                  Older events
                </a>
              )}
            </>
          )
        }
      </Loaded>
    </Page>
  );
}

const NoEvents = ({ name }: { name: string }): VNode => (
  <Empty title="No event has this key.">
    A key must match exactly, spaces included, and its events may have been pruned.{' '}
    <a href={href('events', { keyPrefix: name })}>Search for keys that begin with it</a>
  </Empty>
);

/** For each destination, the oldest of these events that it is owed, or else its newest. */
function Standing({ events, next }: Timeline): VNode {
  const { destinations } = useSession().overview;
  const all = events.flatMap((event) => event.deliveries.map((delivery) => ({ event, delivery })));
  return (
    <section class="panel standing" aria-labelledby="standing">
      <h2 id="standing">Where it stands{next && `, by its newest ${events.length} events`}</h2>
      <ul class="deliveries">
        {destinations.map(({ destination, types }) => {
          const own = all.filter(({ delivery }) => delivery.destination === destination);
          const owed = own.filter(({ delivery }) => isOwed(delivery));
          const skipped = own.filter(({ delivery }) => delivery.state === 'skipped');
          const shown = owed.at(-1) ?? own[0];
          const earlier = skipped.filter((one) => one !== shown).length;
          return shown ? (
            <Delivery key={destination} {...shown}>
              {`version ${shown.event.keyVersion ?? ''} · `}
              {owed.length > 1 && `${owed.length - 1} more owed · `}
              {earlier > 0 && `${earlier} more skipped · `}
            </Delivery>
          ) : (
            <li key={destination} class="delivery quiet">
              <span>{destination}</span>
              <span class="state plain">not sent</span>
              <span class="detail">
                It takes <Text>{types.join(', ')}</Text>, from when it was set to start.
              </span>
            </li>
          );
        })}
      </ul>
    </section>
  );
}
