import {
  jetstream,
  JetStreamApiCodes,
  JetStreamApiError,
  type JetStreamClient,
  jetstreamManager,
} from '@nats-io/jetstream';
import { headers, type NatsConnection } from '@nats-io/transport-node';
import { quote } from '#core/path.js';
import type { TraceHeaders } from '#core/sink.js';
import { STRUCTURED_TYPE } from '../cloud-event.js';
import { classify, noStream } from './classify.js';

export interface Message {
  readonly subject: string;
  readonly id: string;
  readonly body: string;
  readonly trace?: TraceHeaders;
}

const LATE_MS = 1000;
const STREAMLESS_MS = 5000;

/**
 * Publishes on one connection. The server says at once that a subject has no stream, unless a plain
 * subscriber listens to it: then nothing answers, and each such message would cost a whole timeout.
 * So when an acknowledgement is late, this asks whether there is a stream, and remembers a no.
 */
export class Publisher {
  readonly #client: JetStreamClient;
  readonly #streamlessUntil = new Map<string, number>();

  constructor(
    private readonly connection: NatsConnection,
    readonly retire: () => void,
  ) {
    this.#client = jetstream(connection);
  }

  /** Gives, for each message, its error or nothing if a stream has it. */
  async publish(messages: readonly Message[], timeoutMs: number): Promise<(Error | undefined)[]> {
    const waiting = new Map<Message, (error: Error) => void>();
    const timer = setTimeout(() => {
      for (const subject of new Set([...waiting.keys()].map((message) => message.subject))) {
        void this.#lacksStream(subject).then((lacks) => {
          if (!lacks) return;
          for (const [message, settle] of waiting) {
            if (message.subject !== subject) continue;
            this.#streamlessUntil.set(subject, performance.now() + STREAMLESS_MS);
            settle(noStream(subject));
          }
        });
      }
    }, LATE_MS);

    const errors = await Promise.all(
      messages.map((message) =>
        new Promise<Error | undefined>((settle) => {
          waiting.set(message, settle);
          void this.#publishOne(message, timeoutMs).then(settle);
        }).finally(() => waiting.delete(message)),
      ),
    );
    clearTimeout(timer);
    return errors;
  }

  close(): Promise<void> {
    return this.connection.close();
  }

  async #publishOne(
    { subject, id, body, trace }: Message,
    timeoutMs: number,
  ): Promise<Error | undefined> {
    if (performance.now() < (this.#streamlessUntil.get(subject) ?? 0)) return noStream(subject);
    this.#streamlessUntil.delete(subject);
    try {
      const head = headers();
      head.set('Content-Type', STRUCTURED_TYPE);
      for (const [name, value] of Object.entries(trace ?? {})) head.set(name, value);
      // The call began earlier, so its signal comes first, and drops a half-open connection.
      const options = { msgID: id, headers: head, timeout: timeoutMs + LATE_MS };
      const { stream, seq } = await this.#client.publish(subject, body, options);
      // The client takes any JSON for an acknowledgement, such as a plain subscriber's reply.
      if (stream && seq > 0) return undefined;
      return new Error(
        `The answer to a message to ${quote(subject)} names no place in a stream. Check that no subscriber replies on that subject`,
      );
    } catch (error) {
      return classify(error, subject);
    }
  }

  /** False also when there is no telling, as for a user who may not ask. */
  async #lacksStream(subject: string): Promise<boolean> {
    try {
      const { streams } = await jetstreamManager(this.connection, { checkAPI: false });
      await streams.find(subject);
      return false;
    } catch (error) {
      return error instanceof JetStreamApiError && error.code === JetStreamApiCodes.StreamNotFound;
    }
  }
}
