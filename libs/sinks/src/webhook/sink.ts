import { refuseIdleTls, resolveClientOptions } from '#clients';
import { type Path, untilAborted } from '#core';
import { parseOptions, resolveSetting, secretsIn, webhookKeys } from '#core/config';
import type { DueEvent, Sink, WriteContext } from '#core/sink';
import { sourceOf, STRUCTURED_TYPE, toCloudEvent } from '../cloud-event.js';
import { toBytes, withPayload } from './body.js';
import { computedHeaders, fixedHeaders, secretsOf, signedHeaders } from './headers.js';
import { judge, ownReading } from './judge.js';
import { HTTP_URL, type WebhookEvent, type WebhookOptions, webhookOptions } from './options.js';
import { IDLE_MS, Poster } from './post.js';

export function createSink(options: WebhookOptions, path: Path): Sink {
  const parsed = parseOptions(webhookOptions, options, path);
  const { headers = {}, body, statuses } = parsed;
  const at = (option: string): Path => [...path, option];

  const url = resolveSetting(parsed.url, HTTP_URL, at('url'));
  const keys = webhookKeys(parsed.secret, at('secret'));
  const fixed = typeof headers === 'function' ? {} : fixedHeaders(headers, at('headers'));
  const fixedSecrets = secretsOf(fixed);
  const client = resolveClientOptions(parsed.client, at('client'));
  if (!/^https:/i.test(url))
    refuseIdleTls(client.options, at('client'), 'Start the url with https://');
  const poster = new Poster(url, parsed.keepAlive, client.options);
  // The poster keeps the deadline by itself, and a function of the user's may not.
  const callsUser = [headers, body, statuses].some((option) => typeof option === 'function');

  async function send(due: DueEvent, { outboxId, signal }: WriteContext): Promise<void> {
    let parsedEvent: WebhookEvent | undefined;
    const event = (): WebhookEvent => (parsedEvent ??= withPayload(due));
    const content = body
      ? toBytes(await body(event()), at('body'))
      : toCloudEvent(due, sourceOf(parsed.source, outboxId));
    const own =
      typeof headers === 'function'
        ? computedHeaders(await headers(event()), at('headers'))
        : fixed;
    const all = {
      'content-type': body ? 'application/json' : STRUCTURED_TYPE,
      'user-agent': 'ferrybox',
      ...due.trace,
      ...own,
      ...signedHeaders(due.id, content, keys),
    };

    const answer = await poster.post(all, content, signal);
    const reading = await ownReading(statuses, answer, event, at('statuses'));
    const error = judge(answer, Date.now(), reading, own === fixed ? fixedSecrets : secretsOf(own));
    if (error) throw error;
  }

  return {
    batchSize: 1,
    concurrency: 16,
    spareCallAfterMs: IDLE_MS,
    secrets: [...secretsIn(url), ...keys, ...fixedSecrets, ...client.secrets],
    async write(events, context) {
      for (const event of events) {
        const sent = send(event, context);
        await (callsUser ? untilAborted(context.signal, sent) : sent);
      }
    },
    close: () => poster.close(),
  };
}
