import { createSecureContext } from 'node:tls';
import { askedMs, describeError, type Path, withDeadline } from '#core';
import { durationMs, resolveSetting, secretsIn } from '#core/config';
import {
  type CallResult,
  type EndpointCaller,
  type EndpointLine,
  Gone,
  Outage,
  type SealedEndpoint,
  type Sink,
  type StoredEvent,
} from '#core/sink';
import { sourceOf, STRUCTURED_TYPE, toCloudEvent } from '../cloud-event.js';
import { type Headers, secretsOf, signedHeaders } from '../webhook/headers.js';
import { judge } from '../webhook/judge.js';
import type { WebhookAnswer } from '../webhook/options.js';
import { Poster } from '../webhook/post.js';
import { Guard } from './guard.js';
import { Keyring } from './keyring.js';
import { CERTIFICATES, type EndpointsSettings } from './options.js';

/** For each endpoint, unless the destination says otherwise. */
export const CONCURRENCY = 4;
export const TIMEOUT_MS = 15_000;
const ANSWER_CHARACTERS = 1000;

type Result = Omit<CallResult, 'durationMs'>;

/** Signs and posts events to customers' endpoints, for a relay or for a test event. */
export class Caller implements EndpointCaller {
  readonly keyring: Keyring;
  readonly guard: Guard;
  readonly disableAfterMs: number;
  readonly #agent: ConstructorParameters<typeof Poster>[2];

  constructor(
    private readonly settings: EndpointsSettings,
    path: Path,
  ) {
    this.keyring = new Keyring(settings.encryptionKey, [...path, 'encryptionKey']);
    this.guard = new Guard(settings);
    this.disableAfterMs = durationMs(settings.disableAfter) as number;
    const ca = settings.ca && resolveSetting(settings.ca, CERTIFICATES, [...path, 'ca']);
    // One context for all, or each connection would make its own.
    this.#agent = { lookup: this.guard.lookup, secureContext: createSecureContext({ ca }) };
  }

  open(endpoint: SealedEndpoint, timeoutMs: number): EndpointLine {
    const { keyring } = this;
    const url = keyring.open(endpoint, 'url', endpoint.url);
    const own = JSON.parse(keyring.open(endpoint, 'headers', endpoint.headers)) as Headers;
    const keys = [{ secret: endpoint.secret, leftMs: Infinity }, ...endpoint.formerSecrets].map(
      ({ secret, leftMs }) => ({
        key: keyring.open(endpoint, 'secret', secret).slice('whsec_'.length),
        endsAt: performance.now() + leftMs,
      }),
    );
    const secrets = [...secretsOf(own), ...secretsIn(url), ...keys.map(({ key }) => key)];
    // The rules may have been laxer when it was stored.
    const problem = this.guard.problemOf(new URL(url));
    const poster = new Poster(url, true, this.#agent);

    const post = async (
      event: StoredEvent,
      outboxId: string,
      signal: AbortSignal,
    ): Promise<Result> => {
      if (problem) throw new Outage(`The URL ${problem}`);
      const body = toCloudEvent(event, sourceOf(this.settings.source, outboxId));
      const signing = keys.flatMap(({ key, endsAt }) => (performance.now() < endsAt ? key : []));
      const headers = {
        'content-type': STRUCTURED_TYPE,
        'user-agent': 'ferrybox',
        ...own,
        ...signedHeaders(event.id, body, signing),
      };
      return resultOf(await poster.post(headers, body, signal), secrets);
    };

    return {
      async call(event, outboxId, stop) {
        const startedAt = performance.now();
        const result = await withDeadline(timeoutMs, stop, (signal) =>
          post(event, outboxId, signal),
        ).catch((cause: unknown): Result => {
          stop?.throwIfAborted();
          const verdict = cause instanceof Outage ? 'outage' : 'retry';
          const error = describeError(cause, secrets);
          return { verdict, status: null, error, answer: null, askedMs: 0 };
        });
        return { ...result, durationMs: Math.round(performance.now() - startedAt) };
      },
      close: () => poster.close(),
    };
  }
}

/** No status refuses an event for good: a customer may mend whatever made it answer 400. */
function resultOf(answer: WebhookAnswer, secrets: readonly string[]): Result {
  const error = judge({ ...answer, body: '' }, Date.now());
  const shown = secrets.reduce((text, secret) => text.replaceAll(secret, '***'), answer.body);
  const failure = error instanceof Gone ? 'gone' : error instanceof Outage ? 'outage' : 'retry';
  return {
    verdict: error ? failure : 'confirm',
    status: answer.status,
    error: error?.message ?? null,
    answer: shown.slice(0, ANSWER_CHARACTERS).replace(/(?![\n\t])[\p{Cc}\p{Surrogate}]/gu, ' '),
    askedMs: askedMs(error, 'all'),
  };
}

export function createSink(settings: EndpointsSettings, path: Path): Sink {
  return {
    batchSize: 1,
    concurrency: CONCURRENCY,
    timeoutMs: TIMEOUT_MS,
    endpoints: new Caller(settings, path),
    write: () => Promise.reject(new Error('Each endpoint has a sink of its own.')),
  };
}
