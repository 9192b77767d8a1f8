import { setMaxListeners } from 'node:events';
import { CONNECT_TIMEOUT_MS, Link, resolveClientOptions } from '#clients';
import { cutBySize, formatPath, type Path } from '#core';
import { invalidConfig } from '#core/config';
import type { Sink } from '#core/sink';
import { WaveSender } from '../wave-sender.js';
import { classify, classifyEntry, MOST_BYTES, TooLarge, type Words } from './classify.js';
import { type Message, toMessage } from './message.js';

const MOST_ENTRIES = 10;

interface Answer {
  readonly Successful?: readonly { Id?: string; MessageId?: string }[];
  readonly Failed?: readonly { Id?: string; Code?: string; Message?: string }[];
}

/** What differs between SQS and SNS. */
interface Service<Client> {
  readonly words: Words;
  readonly fifo: boolean;
  /** The most that a request takes, unless the queue or topic says otherwise. */
  readonly requestBytes: number;
  /** Options of the SDK that follow from the address. The user's own come first. */
  readonly implied: Readonly<Record<string, unknown>>;
  open(config: object): Client;
  /** Rejects if a message that is confirmed now would be dropped. */
  readonly check?: (client: Client) => Promise<void>;
  send(client: Client, messages: readonly Message[], signal: AbortSignal): Promise<Answer>;
}

export function awsSink<Client extends { destroy(): void }>(
  service: Service<Client>,
  { source, client }: { source?: string; client: Record<string, unknown> },
  path: Path,
): Sink {
  const { words, fifo } = service;
  const { options, secrets } = resolveClientOptions(client, [...path, 'client']);
  // The SDK would ignore these, and sign as whoever its default chain finds.
  for (const name of ['accessKeyId', 'secretAccessKey', 'sessionToken']) {
    if (name in options)
      throw invalidConfig(
        `${formatPath([...path, 'client', name])}: belongs in client.credentials`,
      );
  }
  const given = Object.entries(options).filter(([, value]) => value !== undefined);
  const config = {
    requestHandler: { connectionTimeout: CONNECT_TIMEOUT_MS },
    ...service.implied,
    ...Object.fromEntries(given),
  };
  // After a call's deadline this makes a new client, as each socket of the old one may be half-open.
  const link = new Link<Client>({
    server: words.name,
    connect: () => Promise.resolve(service.open({ ...config })),
    destroy: (one) => one.destroy(),
  });
  // Even a FIFO queue goes on past an entry that fails, so a request never has two events of a key.
  const sender = new WaveSender(link);

  /** Gives, for each message, its error or nothing if it was confirmed. */
  async function request(
    one: Client,
    messages: readonly Message[],
    signal: AbortSignal,
  ): Promise<(Error | undefined)[]> {
    if (messages.every(({ bytes }) => bytes > MOST_BYTES))
      return messages.map(() => new TooLarge(words));
    try {
      const answer = await service.send(one, messages, signal);
      return messages.map(({ entry }) => errorOf(entry.Id, answer, words));
    } catch (cause) {
      const error = classify(cause, words);
      if (!(error instanceof TooLarge) || messages.length === 1) return messages.map(() => error);
      // The limit was set lower than usual, and each may still fit alone.
      return (await Promise.all(messages.map((alone) => request(one, [alone], signal)))).flat();
    }
  }

  return {
    // A key's events take a request each, and a call must have the time for that.
    batchSize: 100,
    concurrency: 4,
    timeoutMs: 8000,
    secrets,
    write: (events, context) =>
      sender.send(events, context, async (one, wave) => {
        const { signal } = context;
        // Each request listens to it.
        setMaxListeners(0, signal);
        await service.check?.(one);
        const messages = wave.map((event, at) =>
          toMessage(event, String(at), context, { source, fifo }),
        );
        const requests = cutBySize(messages, service.requestBytes, ({ bytes }) => bytes).flatMap(
          (run) => cutBySize(run, MOST_ENTRIES, () => 1),
        );
        return (await Promise.all(requests.map((some) => request(one, some, signal)))).flat();
      }),
    close: () => link.close(),
  };
}

function errorOf(id: string, { Successful, Failed }: Answer, words: Words): Error | undefined {
  const failed = Failed?.find(({ Id }) => Id === id);
  if (failed) return classifyEntry(failed.Code ?? 'Unknown', failed.Message, words);
  if (Successful?.some(({ Id, MessageId }) => Id === id && MessageId)) return undefined;
  return new Error(
    `The answer neither confirms nor rejects a message. Check that the endpoint is ${words.name}`,
  );
}
