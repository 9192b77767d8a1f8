import { z } from 'zod';
import { invalidRequest, LIMITS, parseRequest } from '#core';
import { readActivity, readCaptures, readDestinations, readStatus } from '#store';
import { PATIENT, readChain, readEventsOfKey } from '#store/operating';
import type { ChainReport, EventPage, Overview, PageOptions, TimelineEvent } from '#store/reports';
import { changesBetween } from './changes.js';
import type { Context } from './context.js';
import { seq, text } from './filter.js';
import { samplesOf } from './samples.js';

/** The second argument of `Admin.events()`. */
export interface SearchOptions extends PageOptions {
  /** Returns what it has found after this long. Default: it searches to the end. */
  readonly timeoutMs?: number;
  /** Cuts payloads to so many characters. Default: whole. */
  readonly payloadChars?: number;
}

export const page = z.strictObject({
  limit: z.int().min(1).max(200).default(50),
  before: seq.optional(),
});
export const search = page.extend({
  timeoutMs: z.int().min(0).default(Infinity),
  payloadChars: z
    .int()
    .min(0)
    .max(2 ** 30)
    .optional(),
});

export const deliveriesRequest = z.strictObject({ seqs: z.array(seq).max(200) });

export const keyRequest = z.strictObject({ key: text(LIMITS.keyBytes) });

const PAYLOAD_CHARS = 131_072;
const SHOWN_CHANGES = 100;

const timelineRequest = page.extend(keyRequest.shape);

/** A key's events, newest first, each with what it changed. Its pages go by `key_version`. */
export async function readTimeline(
  { outbox }: Context,
  key: string,
  options: PageOptions,
): Promise<EventPage<TimelineEvent>> {
  const { limit, before } = parseRequest(timelineRequest, { ...options, key });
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

const chainRequest = search.pick({ timeoutMs: true }).extend({
  event: z
    .string()
    .trim()
    .pipe(z.union([z.guid(), seq], 'must be the seq or the id of an event')),
});

export async function followChain(
  { outbox }: Context,
  given: string,
  options: Pick<SearchOptions, 'timeoutMs'>,
): Promise<ChainReport> {
  const { event, timeoutMs } = parseRequest(chainRequest, { ...options, event: given });
  const chain = await readChain(
    outbox,
    event.includes('-') ? { id: event } : { seq: event },
    timeoutMs,
  );
  if (chain) return chain;
  throw invalidRequest(
    `No event has the seq or id ${event}. If that is right, the event has been pruned.`,
  );
}

export async function readOverview({ outbox, config }: Context): Promise<Omit<Overview, 'role'>> {
  const statuses = await readStatus(outbox, PATIENT);
  const { now, periods } = await readActivity(outbox);
  const withEndpoints = (await readDestinations(outbox)).filter(({ tenant }) => tenant);
  return {
    schema: config.schema,
    now: new Date(now * 1000).toISOString(),
    destinations: statuses.map((status) => {
      const own = periods.filter(({ destination }) => destination === status.destination);
      const hasEndpoints = withEndpoints.some(({ name }) => name === status.destination);
      return { ...status, samples: samplesOf(own, now, status.lagSeconds), hasEndpoints };
    }),
    captures: await readCaptures(outbox, PATIENT),
  };
}
