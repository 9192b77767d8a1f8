import {
  jetstream,
  type JetStreamClient,
  type JetStreamManager,
  jetstreamManager,
  type PubAck,
} from '@nats-io/jetstream';
import { headers, type NatsConnection } from '@nats-io/transport-node';
import { quote } from '#core';
import type { StoredEvent, TraceHeaders } from '#core/sink';
import { STRUCTURED_TYPE, toCloudEvent } from '../cloud-event.js';
import { errorsOf } from '../wave-sender.js';
import { classify } from './classify.js';
import { SafeSubjects } from './safe-subjects.js';
import { checkStream } from './stream.js';

export interface Message {
  readonly subject: string;
  readonly id: string;
  readonly event: StoredEvent;
  readonly source: string;
}

// The call began earlier, so its signal comes first, and drops a half-open connection.
const GRACE_MS = 1000;

/** Publishes on one connection. */
export class Publisher {
  readonly #client: JetStreamClient;
  readonly #subjects = new SafeSubjects(async (subject) =>
    checkStream(await this.#api(), subject, this.options.routed),
  );
  #timeout = 0;

  constructor(
    private readonly connection: NatsConnection,
    /** `routed` is whether the option `subject` depends on the event. */
    private readonly options: { readonly allowDataLoss: boolean; readonly routed: boolean },
    readonly retire: () => void,
  ) {
    this.#client = jetstream(connection);
  }

  /** Gives, for each message, its error or nothing if a stream has it. */
  async publish(messages: readonly Message[], timeoutMs: number): Promise<(Error | undefined)[]> {
    this.#timeout = timeoutMs + GRACE_MS;
    const unsafe = await this.#subjects.unsafeOf(
      this.options.allowDataLoss ? [] : messages.map(({ subject }) => subject),
    );
    return errorsOf(messages.map((one) => this.#publishOne(one, unsafe.get(one.subject))));
  }

  close(): Promise<void> {
    return this.connection.close();
  }

  async #publishOne(message: Message, unsafe: Error | undefined): Promise<void> {
    if (unsafe) throw unsafe;
    let ack = await this.#send(message, message.id);
    // That says only that the id was seen. Its message may be purged, or never stored, or another one.
    if (ack.duplicate && !(await this.#holds(ack, message))) ack = await this.#send(message);
    // The client takes any JSON for an acknowledgement, such as a plain subscriber's reply.
    if (ack.stream && ack.seq > 0) return;
    throw new Error(
      `The answer to a message to ${quote(message.subject)} names no place in a stream. Check that no subscriber replies on that subject`,
    );
  }

  async #send({ subject, event, source }: Message, msgID?: string): Promise<PubAck> {
    try {
      const head = headers();
      head.set('Content-Type', STRUCTURED_TYPE);
      for (const [name, value] of Object.entries(event.trace ?? {})) head.set(name, value);
      const options = { msgID, headers: head, timeout: this.#timeout };
      return await this.#client.publish(subject, toCloudEvent(event, source), options);
    } catch (error) {
      throw classify(error, subject);
    }
  }

  /** False also when there is no telling, as for a user who may not read the stream. */
  async #holds({ stream, seq }: PubAck, { event, source }: Message): Promise<boolean> {
    try {
      const stored = await (await this.#api()).streams.getMessage(stream, { seq });
      if (!stored) return false;
      // Each attempt has a span of its own.
      const { traceparent, tracestate } = stored.json<Partial<TraceHeaders>>();
      const trace = traceparent === undefined ? undefined : { traceparent, tracestate };
      return stored.string() === toCloudEvent({ ...event, trace }, source);
    } catch {
      return false;
    }
  }

  #api(): Promise<JetStreamManager> {
    return jetstreamManager(this.connection, { checkAPI: false, timeout: this.#timeout });
  }
}
