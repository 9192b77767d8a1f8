import type { VNode } from 'preact';
import type { EventPage, TimelineEvent } from '#admin/reports.js';
import { Empty, Loaded, Page } from '../parts/page.js';
import { usePolled } from '../poll.js';
import { href, withQuery } from '../route.js';
import { useSession } from '../session.js';
import { Standing } from './standing.js';
import { Version } from './version.js';

const PAGE = '20';

export function TimelinePage({ name, before }: { name: string; before?: string }): VNode {
  const path = withQuery('timeline', { key: name, before, limit: PAGE });
  const timeline = usePolled<EventPage<TimelineEvent>>(path, useSession().revision);
  return (
    <Page
      title={name}
      lead="Its events, newest first. Times are in UTC."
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
