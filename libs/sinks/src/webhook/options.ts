import { z } from 'zod';
import { clientOptionsBut } from '#clients';
import { type OptionsOf, setting, type SettingRule, webhookSecrets } from '#core/config';
import type { DueEvent } from '#core/sink';
import { sourceOption } from '../cloud-event.js';

export const HTTP_URL: SettingRule = {
  test: (url) => /^https?:\/\//i.test(url) && URL.canParse(url),
  wanted: 'a URL that starts with http:// or https://',
};

export const HEADER_VALUE: SettingRule = {
  test: (value) => /^(?! )[ -~]*(?<! )$/.test(value),
  wanted: 'printable ASCII, with no line break and no space at either end',
};

export const READINGS = ['confirm', 'refuse', 'retry', 'outage', 'stop'] as const;

/** What a receiver's response means for its event, such as to confirm it or to retry it. */
export type Reading = (typeof READINGS)[number];

/** An event as a webhook's own functions see it, with its payload parsed. */
export interface WebhookEvent extends DueEvent {
  /** `payloadJson`, parsed. Reading it refuses the event if JavaScript would round a number. */
  readonly payload: unknown;
}

/** The HTTP response of a webhook's receiver. */
export interface WebhookAnswer {
  readonly status: number;
  /** By their names in lower case. */
  readonly headers: Readonly<Record<string, string | string[] | undefined>>;
  readonly body: string;
  /** False if the body was cut off: it was over 64 KiB, took over a second, or broke. */
  readonly complete: boolean;
}

type Later<T> = T | Promise<T>;
type HeadersOf = (event: WebhookEvent) => Later<Record<string, string | null | undefined>>;
type BodyOf = (event: WebhookEvent) => Later<string | Uint8Array | object>;
type ReadingOf = (answer: WebhookAnswer, event: WebhookEvent) => Later<Reading | undefined>;

const OWN_HEADERS =
  /^(webhook-(id|timestamp|signature)|content-length|transfer-encoding|connection)$/i;
const OWN_CLIENT_OPTIONS = ['keepAlive', 'agent', 'host', 'port', 'path', 'socketPath'];

export function headerNameProblem(name: string): string | undefined {
  if (OWN_HEADERS.test(name)) return 'is set by the sink, and cannot be replaced';
  return /^[\w!#$%&'*+.^`|~-]+$/.test(name)
    ? undefined
    : 'is not a valid header name. Use letters, digits and hyphens';
}

const isFunction = (value: unknown): boolean => typeof value === 'function';

function checkNames(problemOf: (name: string) => string | undefined) {
  return (given: object, context: z.RefinementCtx): void => {
    for (const name of isFunction(given) ? [] : Object.keys(given)) {
      const message = problemOf(name);
      if (message) context.addIssue({ code: 'custom', path: [name], message });
    }
  };
}

const fields = {
  url: setting(HTTP_URL),
  /** Each one signs every request, as Standard Webhooks specifies. Without any, none is signed. */
  secret: webhookSecrets,
  source: sourceOption,
  headers: z
    .union(
      [z.record(z.string(), setting(HEADER_VALUE)), z.custom<HeadersOf>(isFunction)],
      'must map names to text or { "env": "NAME" }, or be a function of the event',
    )
    .superRefine(checkNames(headerNameProblem))
    .optional(),
  /** Replaces the CloudEvent. Text and bytes are sent as they are, and anything else as JSON. */
  body: z.custom<BodyOf>(isFunction, 'must be a function of the event').optional(),
  /** By status (`"409"`) or class (`"5xx"`). What it leaves out is read as by default. */
  statuses: z
    .union(
      [z.record(z.string(), z.enum(READINGS)), z.custom<ReadingOf>(isFunction)],
      `must map statuses to "${READINGS.join('", "')}", or be a function of the answer`,
    )
    .superRefine(
      checkNames((name) =>
        /^[2-5](\d\d|xx)$/.test(name)
          ? undefined
          : 'must be a status from 200 to 599, or a class such as "5xx"',
      ),
    )
    .optional(),
  keepAlive: z.boolean().default(true),
  /** For Node's `http.Agent` or `https.Agent`. */
  client: clientOptionsBut((name) =>
    OWN_CLIENT_OPTIONS.includes(name) ? "Use the sink's own url and keepAlive" : undefined,
  ),
};

export const webhookOptions = z.strictObject(fields);

/** The options of `webhookSink()`. */
export type WebhookOptions = OptionsOf<typeof fields>;
