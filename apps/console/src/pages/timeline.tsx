import type { VNode } from 'preact';
import { useLayoutEffect } from 'preact/hooks';
import type { EventPage, Standing as Stands, TimelineEvent } from '#store/reports';
import { Empty, Loaded, Page } from '../parts/page.js';
import { usePolled } from '../poll.js';
import { href, withQuery } from '../route.js';
import { useSession } from '../session.js';
import { Near } from './results.js';
import { Standing } from './standing.js';
import { Version } from './version.js';

const PAGE = '20';

export function TimelinePage({ name, before }: { name: string; before?: string }): VNode {
  const path = withQuery('timeline', { key: name, before, limit: PAGE });
  const { revision } = useSession();
  const timeline = usePolled<EventPage<TimelineEvent>>(path, revision);
  const standing = usePolled<Stands[]>(
    before ? null : withQuery('standing', { key: name }),
    revision,
  );
  return (
    <Page
      title={name}
      lead="Its events, newest first. Times are in UTC."
      tools={before && <a href={href('timeline', { key: name })}>Back to the newest</a>}
    >
      <Loaded from={timeline}>
        {({ events, next }) =>
          events.length === 0 ? (
            <NoEvents name={name} />
          ) : (
            <>
              {!before && <Standing from={standing} name={name} />}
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

function NoEvents({ name }: { name: string }): VNode {
  // A key that was pasted with a space around it leads to the key without.
  const key = name.trim();
  const path = key && key !== name ? withQuery('timeline', { key, limit: '1' }) : null;
  const exists = Boolean(usePolled<EventPage>(path, 0).data?.events.length);
  useLayoutEffect(() => {
    if (exists) location.replace(href('timeline', { key }));
  }, [exists]);

  return (
    <>
      <Empty title="No event has exactly this key.">
        If it is spelt right, its events may have been pruned.
      </Empty>
      <Near filter={{ key: name }} />
    </>
  );
}
