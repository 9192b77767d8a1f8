import { createHmac } from 'node:crypto';
import { parseOptions, secretsIn, resolveSetting } from '#core/config/setting.js';
import type { Path } from '#core/path.js';
import type { Sink } from '#core/sink.js';
import { sourceOf, STRUCTURED_TYPE, toCloudEvent } from '../cloud-event.js';
import { judge } from './judge.js';
import { HTTP_URL, SECRET, type WebhookOptions, webhookOptions } from './options.js';
import { IDLE_MS, Poster } from './post.js';

export type { WebhookOptions };

/** POSTs each event as a CloudEvent, signed as Standard Webhooks specifies. */
export function webhookSink(options: WebhookOptions, path: Path = []): Sink {
  const parsed = parseOptions(webhookOptions, options, path);
  const url = resolveSetting(parsed.url, HTTP_URL, [...path, 'url']);
  const secret =
    parsed.secret &&
    resolveSetting(parsed.secret, SECRET, [...path, 'secret']).slice('whsec_'.length);
  const poster = new Poster(url);

  return {
    batchSize: 1,
    concurrency: 16,
    spareCallAfterMs: IDLE_MS,
    secrets: [...secretsIn(url), ...(secret ? [secret] : [])],
    async write(events, { outboxId, signal }) {
      for (const event of events) {
        const body = toCloudEvent(event, sourceOf(parsed.source, outboxId));
        const timestamp = String(Math.floor(Date.now() / 1000));
        const headers = {
          'content-type': STRUCTURED_TYPE,
          'user-agent': 'ferrybox',
          'webhook-id': event.id,
          'webhook-timestamp': timestamp,
          ...(secret && { 'webhook-signature': sign(secret, `${event.id}.${timestamp}.${body}`) }),
        };
        const error = judge(await poster.post(headers, body, signal), Date.now());
        if (error) throw error;
      }
    },
    close: () => poster.close(),
  };
}

function sign(secret: string, content: string): string {
  return `v1,${createHmac('sha256', Buffer.from(secret, 'base64')).update(content).digest('base64')}`;
}
