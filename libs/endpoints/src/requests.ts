// What a tenant can ask for. The methods check their input with these, and the OpenAPI description is made of them.
import { z } from 'zod';
import { LIMITS, STORABLE_TEXT } from '#core';
import { HEADER_VALUE, headerNameProblem } from '#sinks/endpoints';
import { DELIVERY_STATES } from './shapes.js';

/**
 * The size limits of one endpoint. The number of endpoints is limited by the destination's option
 * `maxPerTenant`.
 */
export const ENDPOINT_LIMITS = Object.freeze({
  tenantCharacters: 255,
  urlCharacters: 2048,
  types: 100,
  headers: 20,
  /** All names and values together. */
  headerCharacters: 8192,
  descriptionCharacters: 500,
});

const { tenantCharacters, urlCharacters, headerCharacters, descriptionCharacters } =
  ENDPOINT_LIMITS;
const DAY_MS = 86_400_000;

/** They would change where a request goes, or how it is read. */
const TRANSPORT_HEADERS =
  /^(host|content-(type|encoding)|expect|upgrade|te|trailer|keep-alive|proxy-.*|__proto__)$/i;

const text = (most: number): z.ZodString =>
  z
    .string()
    .max(most)
    .refine((given) => STORABLE_TEXT.test(given), 'must be text, not empty and without NUL');

function checkHeaders(given: Record<string, string>, context: z.RefinementCtx): void {
  const refuse = (message: string, ...path: string[]): void =>
    context.addIssue({ code: 'custom', path, message });
  const entries = Object.entries(given);
  if (entries.length > ENDPOINT_LIMITS.headers)
    return refuse(`must be at most ${ENDPOINT_LIMITS.headers} headers`);
  if (entries.flat().join('').length > headerCharacters)
    return refuse(`must be at most ${headerCharacters} characters in all`);
  const seen = new Set<string>();
  for (const [name, value] of entries) {
    const problem = TRANSPORT_HEADERS.test(name) ? 'cannot be replaced' : headerNameProblem(name);
    if (problem) refuse(problem, name);
    else if (!HEADER_VALUE.test(value)) refuse(`must be ${HEADER_VALUE.wanted}`, name);
    else if (seen.has(name.toLowerCase())) refuse('is given twice. Give it once', name);
    seen.add(name.toLowerCase());
  }
}

const url = z
  .string()
  .max(urlCharacters)
  .refine(
    (given) => URL.canParse(given) && new URL(given).href.length <= urlCharacters,
    `must be a URL of at most ${urlCharacters} characters, such as https://example.com/webhooks`,
  )
  .describe('Where the events are posted.');

const secret = z
  .string()
  .regex(
    /^whsec_([A-Za-z0-9+/]{4}){8,21}([A-Za-z0-9+/]{2}[A-Za-z0-9+/=]{0,2})?$/,
    'must be "whsec_" followed by 24 to 64 random bytes in base64',
  )
  .optional()
  .describe('Leave it out to get a new one.');

const changes = z
  .strictObject({
    url,
    types: z
      .array(text(LIMITS.typeBytes))
      .min(1, 'must list a type. Use ["*"] for all')
      .max(ENDPOINT_LIMITS.types)
      .describe('The event types that it gets. * stands for any text.'),
    headers: z
      .record(z.string(), z.string())
      .superRefine(checkHeaders)
      .describe('Sent with every call. They replace all earlier ones.'),
    description: z
      .string()
      .max(descriptionCharacters)
      .refine((given) => given === '' || STORABLE_TEXT.test(given), 'must be text without NUL'),
    concurrency: z.int().min(1).nullable().describe('The most calls at once.'),
    rateLimit: z
      .strictObject({
        events: z.int().min(1).max(1_000_000),
        perMs: z.int().min(1).max(60_000).default(1000),
      })
      .nullable()
      .describe('At most this many events in this time.'),
  })
  .partial();

const TIME = 'must be a time such as "2026-01-31T09:00:00Z"';
// PostgreSQL has no year 0, and takes fewer offsets than ISO 8601 has.
const time = z.preprocess(
  (given) => (given instanceof Date ? given.toJSON() : given),
  z.iso
    .datetime({ offset: true, error: TIME })
    .regex(/^[12]\d{3}-[^+-]+-[^+-]+([+-](0\d|1[0-5]):\d\d)?$/, TIME),
);
const eventId = z.guid('must be the id of an event');
const limit = z.int().min(1).max(200).default(50);
const CURSOR = 'must be the "next" of an earlier page';

export const REQUESTS = {
  none: z.strictObject({}),
  create: changes.extend({ url, secret }),
  update: changes,
  rotateSecret: z.strictObject({
    secret,
    overlapMs: z
      .int()
      .min(0)
      .max(30 * DAY_MS)
      .default(DAY_MS)
      .describe('For how long the former secret signs too.'),
  }),
  enable: z.strictObject({
    catchUp: z.boolean().default(false).describe('Sends what it missed while it was disabled.'),
  }),
  deliveries: z.strictObject({
    state: z.enum(DELIVERY_STATES).optional(),
    limit,
    before: z.guid(CURSOR).optional(),
  }),
  attempts: z.strictObject({
    eventId: eventId.optional(),
    ok: z.boolean().optional(),
    limit,
    before: z
      .string()
      .transform((given): unknown => given.split('_'))
      .pipe(z.tuple([time, z.guid(CURSOR)], CURSOR))
      .optional(),
  }),
  retry: z
    .strictObject({
      eventId: eventId.describe('Sends this event again, whatever became of it.'),
      since: time.describe('Sends what has erred or was missed, of the events from this time.'),
      until: time,
      delivered: z.boolean().describe('Also sends again what was delivered in that period.'),
    })
    .partial()
    .refine(
      ({ eventId: one, since, until, delivered }) =>
        one ? (since ?? until ?? delivered) === undefined : since,
      'give either eventId, or since for a period',
    ),
};

export type Changes = z.output<typeof changes>;

export const tenantRequest = z.looseObject({ tenant: text(tenantCharacters) });
