import { formatPath, type Path } from '#core';
import { invalidConfig } from '#core/config';
import { Gone, Outage, PresumedRefusal, Refusal } from '#core/sink';
import {
  type Reading,
  READINGS,
  type WebhookAnswer,
  type WebhookEvent,
  type WebhookOptions,
} from './options.js';

const REFUSALS = [400, 413, 422];
const EXCERPT_LENGTH = 2048;

/** What the user's `statuses` make of an answer, if they speak of it. */
export async function ownReading(
  statuses: WebhookOptions['statuses'],
  answer: WebhookAnswer,
  event: () => WebhookEvent,
  path: Path,
): Promise<Reading | undefined> {
  if (typeof statuses !== 'function') {
    return statuses?.[answer.status] ?? statuses?.[`${Math.floor(answer.status / 100)}xx`];
  }
  const reading = await statuses(answer, event());
  if (reading === undefined || READINGS.includes(reading)) return reading;
  throw invalidConfig(`${formatPath(path)} must return "${READINGS.join('", "')}" or undefined`);
}

/** The error that an answer stands for, or nothing if it confirms the event. */
export function judge(
  { status, headers, body }: WebhookAnswer,
  now: number,
  own?: Reading,
  secrets: readonly string[] = [],
): Error | undefined {
  const retryAfterMs = parseRetryAfter(headers['retry-after'], now);
  const reading = own ?? defaultReading(status, retryAfterMs);
  if (reading === 'confirm') return undefined;

  const shown = secrets.reduce((text, secret) => text.replaceAll(secret, '***'), body);
  const excerpt = shown.trim().slice(0, EXCERPT_LENGTH);
  const note = status >= 300 && status < 400 ? ', and redirects are not followed' : '';
  const message = `The webhook answered ${status}${note}${excerpt ? `: ${excerpt}` : ''}`;
  if (reading === 'refuse') return own ? new Refusal(message) : new PresumedRefusal(message);
  if (reading === 'stop') return new Gone(message);
  if (reading === 'outage') return new Outage(message, { retryAfterMs });
  return Object.assign(new Error(message), { retryAfterMs });
}

function defaultReading(status: number, retryAfterMs: number | undefined): Reading {
  if (status >= 200 && status < 300) return 'confirm';
  if (REFUSALS.includes(status)) return 'refuse';
  if (status === 410) return 'stop';
  // Only a request to slow down speaks for the whole receiver. Any other status may be about this
  // event alone, and must not delay other keys.
  return status === 429 || (status === 503 && retryAfterMs !== undefined) ? 'outage' : 'retry';
}

function parseRetryAfter(header: unknown, now: number): number | undefined {
  if (typeof header !== 'string') return undefined;
  if (/^\d+$/.test(header)) return Number(header) * 1000;
  const date = header.endsWith('GMT') ? Date.parse(header) : NaN;
  return Number.isNaN(date) ? undefined : Math.max(0, date - now);
}
