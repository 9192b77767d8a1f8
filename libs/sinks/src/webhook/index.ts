import { parseOptions, resolveSetting, secretsIn } from '#core/config/setting.js';
import { webhookKeys } from '#core/config/webhook-secret.js';
import { untilAborted } from '#core/deadline.js';
import type { Path } from '#core/path.js';
import type { DueEvent, Sink, WriteContext } from '#core/sink.js';
import { resolveClientOptions } from '../client-options.js';
import { sourceOf, STRUCTURED_TYPE, toCloudEvent } from '../cloud-event.js';
import { toBytes, withPayload } from './body.js';
import { computedHeaders, fixedHeaders, secretsOf } from './headers.js';
import { judge, ownReading } from './judge.js';
import { HTTP_URL, type WebhookOptions, webhookOptions } from './options.js';
import { IDLE_MS, Poster } from './post.js';
import { signedHeaders } from './sign.js';

export type { WebhookAnswer, WebhookEvent, WebhookOptions } from './options.js';

/** POSTs each event, by default as a CloudEvent, signed as Standard Webhooks specifies. */
export function webhookSink(options: WebhookOptions, path: Path = []): Sink {
  const parsed = parseOptions(webhookOptions, options, path);
  const { headers = {}, body, statuses } = parsed;
  const at = (option: string): Path => [...path, option];

  const url = resolveSetting(parsed.url, HTTP_URL, at('url'));
  const keys = webhookKeys(parsed.secret, at('secret'));
  const fixed = typeof headers === 'function' ? {} : fixedHeaders(headers, at('headers'));
  const client = resolveClientOptions(parsed.client, at('client'));
  const poster = new Poster(url, parsed.keepAlive, client.options);

  async function send(due: DueEvent, { outboxId, signal }: WriteContext): Promise<void> {
    const event = withPayload(due);
    const bytes = body
      ? toBytes(await body(event), at('body'))
      : Buffer.from(toCloudEvent(due, sourceOf(parsed.source, outboxId)));
    const own =
      typeof headers === 'function' ? computedHeaders(await headers(event), at('headers')) : fixed;
    const all = {
      'content-type': body ? 'application/json' : STRUCTURED_TYPE,
      'user-agent': 'ferrybox',
      ...own,
      ...signedHeaders(due.id, bytes, keys),
    };

    const answer = await poster.post(all, bytes, signal);
    const reading = await ownReading(statuses, answer, event, at('statuses'));
    const error = judge(answer, Date.now(), reading, secretsOf(own));
    if (error) throw error;
  }

  return {
    batchSize: 1,
    concurrency: 16,
    spareCallAfterMs: IDLE_MS,
    secrets: [...secretsIn(url), ...keys, ...secretsOf(fixed), ...client.secrets],
    async write(events, context) {
      for (const event of events) await untilAborted(context.signal, send(event, context));
    },
    close: () => poster.close(),
  };
}
