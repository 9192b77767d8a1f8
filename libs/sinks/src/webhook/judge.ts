import { Outage, Refusal } from '#core/sink.js';
import type { Answer } from './post.js';

const REFUSALS = [400, 413, 422];

/** The error that an answer stands for, or nothing if it confirms the event. */
export function judge({ status, retryAfter, excerpt }: Answer, now: number): Error | undefined {
  if (status >= 200 && status < 300) return undefined;
  const note = status >= 300 && status < 400 ? ', and redirects are not followed' : '';
  const message = `The webhook answered ${status}${note}${excerpt ? `: ${excerpt}` : ''}`;
  if (REFUSALS.includes(status)) return new Refusal(message);

  // Only a request to slow down speaks for the whole receiver. Any other status may be about this
  // event alone, and must not delay other keys.
  const retryAfterMs = parseRetryAfter(retryAfter, now);
  if (status === 429 || (status === 503 && retryAfterMs !== undefined)) {
    return new Outage(message, { retryAfterMs });
  }
  return Object.assign(new Error(message), { retryAfterMs });
}

function parseRetryAfter(header: string | undefined, now: number): number | undefined {
  if (header === undefined) return undefined;
  if (/^\d+$/.test(header)) return Number(header) * 1000;
  const date = header.endsWith('GMT') ? Date.parse(header) : NaN;
  return Number.isNaN(date) ? undefined : Math.max(0, date - now);
}
