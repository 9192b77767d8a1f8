import { CONNECT_TIMEOUT_MS } from '#clients';
import type { ClientError, Metadata, NativeProducer } from '#clients/kafka';
import { Outage, Refusal } from '#core/sink';
import { RecentChecks } from '../recent-checks.js';
import { classify } from './classify.js';
import type { Message } from './message.js';
import { checkReplicas } from './replicas.js';

// Ahead of the link's own deadline, so that the error can say why.
const METADATA_TIMEOUT_MS = CONNECT_TIMEOUT_MS - 1000;
const LOG_ERROR = 3;
// The client keeps every topic that it was asked about, even one that does not exist, for as long as it lives.
const MOST_TOPICS = 5000;

interface Sending {
  report(index: number, error: ClientError | null): void;
  end(error: Error): void;
}

/** One of the client's producers, which sends one wave at a time. */
export class Producer {
  /** The client retries by itself, and only its log says what it is up against. */
  #trouble: string | undefined;
  #sending: Sending | undefined;
  #destroyed = false;
  readonly #checks = new RecentChecks((topic) => this.#checkTopic(topic));
  readonly #topics = new Set<string>();

  constructor(
    private readonly native: NativeProducer,
    /** It has a `topic` if that is the same for all events. */
    private readonly target: {
      readonly topic: string | undefined;
      readonly allowDataLoss: boolean;
    },
    private readonly onLost: () => void,
  ) {
    native.on('delivery-report', (error, { opaque }) => this.#sending?.report(opaque, error));
    native.on('event.log', ({ severity, fac, message }) => {
      if (severity > LOG_ERROR && fac !== 'FAIL') return;
      this.#trouble = message.replace(/^\[thrd:.*?\]: /, '');
    });
    // A failed OAuth token refresh, which would end the process if nobody listened.
    native.on('error', ({ message }) => (this.#trouble = message));
  }

  async connect(): Promise<void> {
    try {
      await this.#ask('connect', this.target.topic ?? '');
      this.#trouble = undefined;
      this.native.setPollInBackground(true);
    } catch (error) {
      // Not waited for, or the link's deadline could pass and hide this error.
      void this.destroy();
      throw error;
    }
  }

  /**
   * Gives each message's error, or nothing, once all are answered, so that none is left to land behind
   * a later call's. If Kafka says nothing for `patienceMs`, the producer is given up with what it holds.
   */
  async send(messages: readonly Message[], patienceMs: number): Promise<(Error | undefined)[]> {
    const only = this.target.topic !== undefined;
    const unfit = await this.#unfitTopics(messages);
    // The client would block the event loop until its threads have ended.
    if (this.#destroyed) throw dropped();
    const errors = messages.map(({ topic }) => unfit.get(topic));
    let lost = this.#topics.size > MOST_TOPICS;
    let silence: NodeJS.Timeout | undefined;

    await new Promise<void>((resolve) => {
      const unanswered = new Set(messages.keys());
      const sending: Sending = {
        report: (index, error) => {
          silence?.refresh();
          if (error) {
            errors[index] = classify(error, (messages[index] as Message).topic, only);
            // An idempotent producer has errors that it never recovers from, and a new one has none of them.
            lost ||= !(errors[index] instanceof Refusal);
          }
          unanswered.delete(index);
          if (unanswered.size === 0) resolve();
        },
        end: (error) => {
          for (const index of unanswered) errors[index] = error;
          lost = true;
          resolve();
        },
      };
      this.#sending = sending;
      silence = setTimeout(() => {
        const [first = 0] = unanswered;
        sending.end(this.#unanswered((messages[first] as Message).topic, patienceMs));
      }, patienceMs);
      for (const [index, { topic, key, value, headers }] of messages.entries()) {
        try {
          if (unfit.has(topic)) sending.report(index, null);
          // No timestamp: by the event's own, retention could delete history as soon as it arrives.
          else this.native.produce(topic, null, value, key, null, index, headers);
        } catch (error) {
          sending.report(index, error as ClientError);
        }
      }
    });
    clearTimeout(silence);
    this.#sending = undefined;

    if (lost) this.onLost();
    if (!errors.some(Boolean)) this.#trouble = undefined;
    return errors;
  }

  destroy(): Promise<void> {
    this.#destroyed = true;
    this.#sending?.end(dropped());
    return new Promise((resolve) => this.native._disconnect(() => resolve()));
  }

  /** One at a time, as each question takes a thread of Node's pool. */
  async #unfitTopics(messages: readonly Message[]): Promise<Map<string, Error>> {
    const unfit = new Map<string, Error>();
    for (const topic of new Set(messages.map((message) => message.topic))) {
      await this.#checks.pass(topic).catch((error: unknown) => {
        if (error instanceof Outage) throw error;
        unfit.set(topic, error as Error);
      });
    }
    return unfit;
  }

  async #checkTopic(topic: string): Promise<void> {
    if (this.#destroyed) throw dropped();
    const only = this.target.topic !== undefined;
    this.#topics.add(topic);
    const { brokers, topics } = await this.#ask('getMetadata', topic).catch((cause: unknown) => {
      this.onLost();
      throw new Outage(`Kafka did not describe the topic "${topic}"`, { cause });
    });
    const partitions = topics[0]?.partitions ?? [];
    if (partitions.length === 0) {
      // The client remembers that a topic is missing.
      if (only) this.onLost();
      throw new (only ? Outage : Error)(
        `The topic is missing from Kafka, or this user may not see it. Create "${topic}"`,
      );
    }
    if (!this.target.allowDataLoss) checkReplicas(topic, partitions, brokers.length, only);
  }

  #ask(method: 'connect' | 'getMetadata', topic: string): Promise<Metadata> {
    const request = { topic, allTopics: false, timeout: METADATA_TIMEOUT_MS };
    return new Promise((resolve, reject) => {
      this.native[method](request, (error, metadata) =>
        error ? reject(new Error(this.#trouble ?? error.message)) : resolve(metadata),
      );
    });
  }

  #unanswered(topic: string, ms: number): Outage {
    const why = this.#trouble ?? 'Check that each partition has a leader that can be reached';
    return new Outage(`Kafka confirmed nothing for the topic "${topic}" in ${ms} ms. ${why}`);
  }
}

function dropped(): Outage {
  return new Outage('The connection to Kafka was closed before it confirmed');
}
