import type { VNode } from 'preact';
import type { SentReport } from '#store/reports';
import { useDisclosure } from '../place.js';
import { useLive } from '../poll.js';
import { withQuery } from '../route.js';
import { Loaded } from './page.js';
import { Json, LongText, PlainJson } from './text.js';

/** Megabytes of coloured tokens would freeze the tab. */
const COLOURED_CHARS = 131_072;

/** What one destination got of an event, or why it got nothing. */
export function Sent({ seq, destination }: { seq: string; destination: string }): VNode {
  const from = useLive<SentReport[]>(withQuery('sent', { seq, destination }));
  return (
    <div class="sent content">
      <Loaded from={from}>{([report]) => (report ? <Report of={report} /> : <></>)}</Loaded>
    </div>
  );
}

function Report({ of: { sent, reason, content, note } }: { of: SentReport }): VNode {
  const Payload = (content?.payloadJson.length ?? 0) > COLOURED_CHARS ? PlainJson : Json;
  return (
    <>
      {content && (
        <>
          <p class="label">
            {sent ? 'Payload that was sent' : 'Payload to be sent'} (schema version{' '}
            {content.schemaVersion})
          </p>
          <Payload>{content.payloadJson}</Payload>
          {content.metadataJson !== '{}' && (
            <>
              <p class="label">Metadata</p>
              <Json>{content.metadataJson}</Json>
            </>
          )}
        </>
      )}
      {(reason ?? note) && (
        <p class="quiet">
          <LongText>{reason ?? note ?? ''}</LongText>
        </p>
      )}
    </>
  );
}

/** The destinations that have no delivery of an event, each with the reason. */
export function NotGiven({ seq, count }: { seq: string; count: string }): VNode {
  const [open, toggle] = useDisclosure(`not given ${seq}`);
  const from = useLive<SentReport[]>(open ? withQuery('sent', { seq }) : null);
  return (
    <>
      <button class="disclose not-given" {...toggle}>
        Not sent to {count}
      </button>
      {open && (
        <Loaded from={from}>
          {(all) => (
            <ul class="deliveries">
              {all
                .filter(({ state }) => state === null)
                .map(({ destination, reason }) => (
                  <li key={destination} class="delivery quiet">
                    <span>{destination}</span>
                    <span class="state plain">not sent</span>
                    <span class="detail">
                      <LongText>{reason ?? ''}</LongText>
                    </span>
                  </li>
                ))}
            </ul>
          )}
        </Loaded>
      )}
    </>
  );
}
