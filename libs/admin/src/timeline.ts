import { readEventsOfKey } from '#store/operating';
import type { EventPage, TimelineEvent } from '#store/reports';
import { changesBetween } from './changes.js';
import type { Context } from './context.js';
import { keyRequest, page, type PageOptions } from './pages.js';
import { parseRequest } from './request.js';

const PAYLOAD_CHARS = 131_072;
const SHOWN_CHANGES = 100;

const request = page.extend(keyRequest.shape);

/** A key's events, newest first, each with what it changed. Its pages go by `key_version`. */
export async function readTimeline(
  { outbox }: Context,
  key: string,
  options: PageOptions,
): Promise<EventPage<TimelineEvent>> {
  const { limit, before } = parseRequest(request, { ...options, key });
  const found = await readEventsOfKey(outbox, key, { limit: limit + 1, before }, PAYLOAD_CHARS);

  const events = found.slice(0, limit).map((event, index): TimelineEvent => {
    const earlier = found[index + 1];
    if (!earlier || earlier.payloadCut || event.payloadCut)
      return { ...event, changes: null, moreChanges: 0 };
    const changes = changesBetween(earlier.payloadJson, event.payloadJson);
    return {
      ...event,
      changes: changes.slice(0, SHOWN_CHANGES),
      moreChanges: Math.max(0, changes.length - SHOWN_CHANGES),
    };
  });
  return { events, next: found.length > limit ? (events.at(-1)?.keyVersion ?? null) : null };
}
