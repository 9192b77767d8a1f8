import type { VNode } from 'preact';
import type { ChainReport, ChainLink } from '#store/reports';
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
      lead="Each event is under the one that caused it. Times are in UTC."
    >
      <Loaded from={chain}>
        {({ links, outside, complete }) => (
          <>
            {outside !== null && (
              <p class="quiet">
                Caused by <LongText>{outside}</LongText>, which is not in this outbox.
              </p>
            )}
            <ol class="panel chain" aria-label="Chain">
              {links.map((link) => (
                <Step key={link.seq} link={link} level={link.depth - (links[0]?.depth ?? 0)} />
              ))}
            </ol>
            {links.length === 1 && outside === null && complete && (
              <p class="quiet">No event names it as its causationId, and it names none.</p>
            )}
            {!complete && (
              <p class="note" role="status">
                There may be more. The command <code>ferrybox chain</code> looks through all later
                events.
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
