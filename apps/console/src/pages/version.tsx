import type { VNode } from 'preact';
import type { Change, TimelineEvent } from '#store/reports';
import { count } from '../format.js';
import { Content, EventTags } from '../parts/content.js';
import { Deliveries } from '../parts/delivery.js';
import { Time } from '../parts/labels.js';
import { LongText, Text } from '../parts/text.js';
import { useKept } from '../place.js';

/** One event of a timeline. `first` if no earlier one is retained. */
export function Version({ event, first }: { event: TimelineEvent; first: boolean }): VNode {
  const { changes, moreChanges } = event;
  const [open, setOpen] = useKept(`payload ${event.seq}`, changes === null);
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
                ? 'The first event that is retained.'
                : 'This payload or the one before is too large to compare.'}
            </p>
          ) : (
            <Changes changes={changes} />
          )}
          {moreChanges > 0 && <p class="quiet">And {count(moreChanges, 'more change')}.</p>}
          <button class="disclose" aria-expanded={open} onClick={() => setOpen(!open)}>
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
  if (changes.length === 0) return <p class="quiet">The payload is the same as before.</p>;
  return (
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
  );
}
