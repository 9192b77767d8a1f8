import { z } from 'zod';
import { invalidRequest, LIMITS, parseRequest, STORABLE_TEXT } from '#core';
import { DURATION_RULE, durationMs } from '#core/config';
import { isReadableAs, jsonIn, STATES } from '#store/operating';
import type { Filter } from '#store/reports';
import type { Context } from './context.js';
import { checkRecipient } from './request.js';

const MAX_PAYLOAD_MATCH = 8000;
/** With a slash and the id of an endpoint. */
export const LONGEST_DESTINATION = 100;
const MAX_SEQ = 2n ** 63n - 1n;

export const text = (max: number): z.ZodString =>
  z.string().max(max).regex(STORABLE_TEXT, 'must be text, not empty and without NUL');

export const seq = z
  .string('must be digits in a string')
  .refine(
    (digits) => /^\d{1,19}$/.test(digits) && BigInt(digits) <= MAX_SEQ,
    'must be a seq, such as 1234',
  );

const TIME = `must be a time such as "2026-01-31 09:00", which is in UTC unless it has an offset, a date, or how long ago: ${DURATION_RULE}`;
const moment = z.union([
  z.iso.datetime({ offset: true }),
  z.iso.datetime({ offset: true, precision: -1 }),
]);

/** Fixed when it is read, so that every chunk of an operation means the same. */
const time = z.string(TIME).transform((pasted, context) => {
  const given = pasted.replace(/\s+/g, ' ').trim();
  const ago = durationMs(given.replace(/ ago$/, ''));
  if (ago !== undefined) return new Date(Date.now() - ago).toISOString();
  if (z.iso.date().safeParse(given).success) return `${given}T00:00:00Z`;
  // As the console, the commands and psql print a time. One without a date is today's.
  const [, date = new Date().toISOString().slice(0, 10), clock, hours, minutes = '00'] =
    /^(?:([\d-]{10})[T ])?(\d\d:[\d:.]+) ?(?:Z|UTC|([+-]\d\d):?(\d\d)?)?$/i.exec(given) ?? [];
  const iso = `${date}T${clock ?? ''}${hours ? `${hours}:${minutes}` : 'Z'}`;
  if (moment.safeParse(iso).success) return iso;
  context.addIssue({ code: 'custom', message: TIME });
  return z.NEVER;
});

/** For a value that cannot have spaces around it, but is often pasted with some. */
const trimmed = (inner: z.ZodType<string>): z.ZodType<string> =>
  z.preprocess((given) => (typeof given === 'string' ? given.trim() : given), inner);

const schema = z
  .strictObject({
    destination: trimmed(text(LONGEST_DESTINATION)),
    type: text(LIMITS.typeBytes),
    key: text(LIMITS.keyBytes),
    keyPrefix: text(LIMITS.keyBytes),
    seq: trimmed(seq),
    id: trimmed(z.guid('must be a UUID')),
    state: z.enum(STATES, `must be one of ${STATES.join(', ')}`),
    cause: text(2000),
    since: time,
    until: time,
    deliveredSince: time,
    deliveredUntil: time,
    payload: text(MAX_PAYLOAD_MATCH),
    metadata: text(MAX_PAYLOAD_MATCH),
    // The console shows a string in quotes, which are then copied with it.
    search: z
      .string()
      .transform((given) => given.trim().replace(/^"([^"\\]+)",?$/, '$1'))
      .pipe(text(MAX_PAYLOAD_MATCH)),
    audit: trimmed(z.string().regex(/^\d{1,18}$/, 'must be the id of an entry in the audit')),
  })
  .partial();

const MOMENT = { type: 'timestamptz', rule: TIME } as const;
/** The server has the last word on these, as its ranges are narrower than JavaScript's. */
const CASTS = {
  since: MOMENT,
  until: MOMENT,
  deliveredSince: MOMENT,
  deliveredUntil: MOMENT,
  payload: {
    type: 'jsonb',
    rule: 'must be JSON that the payload contains, such as {"status":"paid"}. To find any text, use search',
  },
  metadata: {
    type: 'jsonb',
    rule: 'must be JSON that the metadata contains, such as {"correlationId":"abc"}. To find any text, use search',
  },
  search: { type: 'jsonb', rule: 'must be text, or JSON that PostgreSQL can hold' },
} as const;
/** Checks a filter, and gives it without the fields that are not set. */
export async function checkFilter(context: Context, given: unknown): Promise<Filter> {
  const entries = Object.entries<unknown>(parseRequest(schema, given ?? {}));
  let filter: Filter = Object.fromEntries(entries.filter(([, value]) => value !== undefined));
  if (filter.destination !== undefined)
    filter = { ...filter, destination: await checkRecipient(context, filter.destination) };
  for (const [field, { type, rule }] of Object.entries(CASTS)) {
    const given = filter[field as keyof typeof CASTS];
    const value = field === 'search' && given ? jsonIn(given) : given;
    if (value !== undefined && !(await isReadableAs(context.outbox, type, value)))
      throw invalidRequest(`Invalid request: ${field}: ${rule}.`);
  }
  return filter;
}
