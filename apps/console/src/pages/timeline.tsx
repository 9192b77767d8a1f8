import type { VNode } from 'preact';
import { useLayoutEffect } from 'preact/hooks';
import type { Change, EventPage, StandingReport as Stands, TimelineEvent } from '#store/reports';
import { ActionButton } from '../actions/action.js';
import { send } from '../actions/flags.js';
import { count, number } from '../format.js';
import { EVENT_WORDS } from '../meanings.js';
import { Content, EventTags } from '../parts/content.js';
import { Deliveries, Delivery } from '../parts/delivery.js';
import { DestinationName, Time } from '../parts/labels.js';
import { Empty, Loaded, Page } from '../parts/page.js';
import { LongText, Text } from '../parts/text.js';
import { useDisclosure } from '../place.js';
import { type Polled, useLive, usePolled } from '../poll.js';
import { href, withQuery } from '../route.js';
import { useDestination } from '../session.js';
import { Near } from './results.js';

const PAGE = '20';

export function TimelinePage({ name, before }: { name: string; before?: string }): VNode {
  const path = withQuery('timeline', { key: name, before, limit: PAGE });
  const timeline = useLive<EventPage<TimelineEvent>>(path);
  const standing = useLive<Stands[]>(before ? null : withQuery('standing', { key: name }));
  return (
    <Page
      title={name}
      lead="The events of this key, with the newest first. v1 is its first event. Times are in UTC."
      words={EVENT_WORDS}
      tools={before && <a href={href('timeline', { key: name })}>Back to the newest events</a>}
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
        Check the spelling. If the key is right, its events may have been pruned (deleted because
        they were old).
      </Empty>
      <Near filter={{ key: name }} />
    </>
  );
}

/** For each destination, the oldest of a key's events that it is owed, or else its newest. */
function Standing({ from, name }: { from: Polled<Stands[]>; name: string }): VNode {
  return (
    <section class="panel standing" aria-labelledby="standing">
      <h2 id="standing">Status at each destination</h2>
      <p class="quiet">
        Each line shows the oldest event that still waits. If none waits, it shows the newest event.
      </p>
      <Loaded from={from}>
        {(all) => (
          <ul class="deliveries">
            {all.map((one) => (
              <Line key={one.destination} of={one} name={name} />
            ))}
          </ul>
        )}
      </Loaded>
    </section>
  );
}

function Line({ of, name }: { of: Stands; name: string }): VNode {
  const {
    destination,
    current,
    owed,
    skipped,
    filtered,
    neverSent,
    newestArrived,
    pruned,
    reason,
  } = of;
  const status = useDestination(destination);
  const offer = neverSent > 0 && status && (
    <ActionButton
      plain
      action={send({ destination, key: name }, status)}
      subject={`${destination} the events that it never got`}
    />
  );
  if (!current) {
    return (
      <li class="delivery quiet">
        <span>
          <DestinationName of={destination} />
        </span>
        <span class="state plain">{pruned ? 'not known' : 'not sent'}</span>
        <span class="detail">
          <Text>{reason ?? ''}</Text>
        </span>
        <span class="buttons">{offer}</span>
      </li>
    );
  }
  const others = skipped - Number(current.state === 'skipped');
  const leftOut = filtered - Number(current.state === 'filtered');
  const facts = [
    owed > 1 && `${number(owed - 1)} more waiting`,
    others > 0 && `${number(others)} skipped`,
    leftOut > 0 && `${number(leftOut)} filtered`,
    neverSent > 0 && `${number(neverSent)} never sent`,
    newestArrived &&
      newestArrived.keyVersion !== current.keyVersion &&
      `v${newestArrived.keyVersion} was delivered`,
  ].filter((fact) => typeof fact === 'string');
  const summary = { version: current.keyVersion ?? '', facts };
  return <Delivery event={current} delivery={current} summary={summary} tools={offer} />;
}

/** One event of a timeline. `first` if no earlier one is retained. */
function Version({ event, first }: { event: TimelineEvent; first: boolean }): VNode {
  const { changes, moreChanges } = event;
  const [open, toggle] = useDisclosure(`payload ${event.seq}`, changes === null);
  return (
    <li class="panel version">
      <div class="version-head">
        <h2>
          <span class="ordinal">v{event.keyVersion}</span> <Text>{event.type}</Text>
        </h2>
        <EventTags event={event} />
        <span class="when">
          <span class="quiet">seq {event.seq} ·</span> <Time at={event.occurredAt} />
        </span>
      </div>
      <div class="halves">
        <div class="content">
          {changes === null ? (
            <p class="quiet">
              {first
                ? 'This is the oldest event of this key in the outbox.'
                : 'Changes are not shown, because this payload or the previous one is too large to compare.'}
            </p>
          ) : (
            <Changes changes={changes} />
          )}
          {moreChanges > 0 && <p class="quiet">And {count(moreChanges, 'more change')}.</p>}
          <button class="disclose" {...toggle}>
            Payload
          </button>
          {open && <Content event={event} />}
        </div>
        <Deliveries event={event} />
      </div>
    </li>
  );
}

function Changes({ changes }: { changes: readonly Change[] }): VNode {
  if (changes.length === 0)
    return <p class="quiet">The payload is the same as in the previous event.</p>;
  return (
    <>
      <p class="label">Changes from the previous event</p>
      <dl class="changes mono">
        {changes.map(({ path, beforeJson, afterJson }) => (
          <div>
            <dt>
              <LongText>{path || 'the payload'}</LongText>
            </dt>
            <dd>
              {beforeJson !== null && (
                <del>
                  <LongText>{beforeJson}</LongText>
                </del>
              )}
              {afterJson !== null && (
                <ins>
                  <LongText>{afterJson}</LongText>
                </ins>
              )}
            </dd>
          </div>
        ))}
      </dl>
    </>
  );
}
