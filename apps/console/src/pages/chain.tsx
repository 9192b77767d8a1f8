import type { VNode } from 'preact';
import type { ChainReport, ChainLink } from '#store/reports';
import { EVENT_WORDS } from '../meanings.js';
import { forOutbox } from '../outbox.js';
import { KeyLink, States, Time } from '../parts/labels.js';
import { Loaded, Page } from '../parts/page.js';
import { LongText, Text } from '../parts/text.js';
import { useLive } from '../poll.js';
import { href, withQuery } from '../route.js';

const DEEPEST_INDENT = 12;

export function ChainPage({ event }: { event: string }): VNode {
  const chain = useLive<ChainReport>(withQuery('chain', { event }));
  return (
    <Page
      title="Causes and effects"
      lead="Each event is shown below the event that caused it. The event that you came from is highlighted. Times are in UTC."
      words={EVENT_WORDS}
    >
      <Loaded from={chain}>
        {({ links, outside, complete }) => (
          <>
            {outside !== null && (
              <p class="quiet">
                The first event was caused by <LongText>{outside}</LongText>, which is not in this
                outbox.
              </p>
            )}
            <ol class="panel chain" aria-label="Chain">
              {links.map((link) => (
                <Step key={link.seq} link={link} level={link.depth - (links[0]?.depth ?? 0)} />
              ))}
            </ol>
            {links.length === 1 && outside === null && complete && (
              <p class="quiet">
                This event has no known cause and no known effect. Events are linked when one has
                the id of another as <code>causationId</code> in its metadata.
              </p>
            )}
            {!complete && (
              <p class="note" role="status">
                This list may be incomplete. To search all later events, run{' '}
                <code>ferrybox {forOutbox(`chain ${event}`)}</code>.
              </p>
            )}
          </>
        )}
      </Loaded>
    </Page>
  );
}

function Step({ link, level }: { link: ChainLink; level: number }): VNode {
  return (
    <li
      aria-current={link.depth === 0 || undefined}
      aria-level={level + 1}
      style={{ '--level': Math.min(level, DEEPEST_INDENT) }}
    >
      <b>
        <Text>{link.type}</Text>
      </b>
      {link.key !== null && <KeyLink name={link.key} />}
      <a href={href('events', { seq: link.seq })}>seq {link.seq}</a>
      <Time at={link.occurredAt} />
      <States of={link.deliveries.map(({ state }) => state)} counted />
    </li>
  );
}
