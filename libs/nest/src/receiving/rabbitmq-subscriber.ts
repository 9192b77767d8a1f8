import { randomUUID } from 'node:crypto';
import type { Channel, ConsumeMessage, Options } from 'amqplib';
import { describeError, pause, within } from '#core';
import { invalidConfig } from '#core/config';
import { type Intake, outageMs } from '#inbox/consumers';
import type { Dispatcher } from './dispatcher.js';

export interface SubscribingServer {
  readonly options: { queue?: string; queueOptions?: Options.AssertQueue; prefetchCount?: number };
  setupChannel: (channel: Channel, done: unknown) => Promise<void>;
  unwrap(): { reconnect(): void };
}

// Nest's default is no limit, which would pull a whole queue into memory while it is held.
const PREFETCH = 100;
const STANDBY_MS = 500;
const ANSWER_MS = 10_000;

/**
 * Stands in for the `consume` that Nest calls. By default that acknowledges each message as it is
 * sent, and shares a queue's messages between replicas, which mixes up a key's order.
 */
export class Subscriber {
  /** By each message's properties, which are all that Nest gives a deserializer. */
  readonly routingKeys = new WeakMap<object, string>();
  readonly #claimed = new WeakSet<ConsumeMessage>();
  readonly #adapted = new WeakSet<Channel>();
  readonly #intakes: readonly Intake[];

  constructor(
    private readonly server: SubscribingServer,
    private readonly dispatcher: Dispatcher,
  ) {
    const { queue, queueOptions: { durable, autoDelete, exclusive } = {} } = server.options;
    if (!queue || durable === false || autoDelete || exclusive) {
      throw invalidConfig(
        "@Receives() needs a queue that keeps its messages through a restart. Name the microservice's queue, and take durable: false, autoDelete and exclusive out of its queueOptions",
      );
    }
    this.#intakes = dispatcher.start();
    const setupChannel = server.setupChannel.bind(server);
    server.setupChannel = (channel, done): Promise<void> => {
      if (!this.#adapted.has(channel)) this.#adapt(channel);
      return setupChannel(channel, done);
    };
  }

  /** Takes on the acknowledging of a message, and gives the function that does it. */
  claim(message: ConsumeMessage, channel: Channel): () => void {
    this.#claimed.add(message);
    return () => acknowledge(message, channel);
  }

  #adapt(channel: Channel): void {
    this.#adapted.add(channel);
    const closed = new AbortController();
    channel.on('close', () => closed.abort());
    // The server closes a channel that holds a message past its consumer_timeout, and Nest opens no other.
    channel.on('error', () => setImmediate(() => this.server.unwrap().reconnect()));
    const consume = channel.consume.bind(channel);

    channel.consume = async (queue, onMessage, options = {}) => {
      if (!this.server.options.prefetchCount) await channel.prefetch(PREFETCH);
      const { consumerTag = randomUUID(), noAck } = options;
      const deliver = async (message: ConsumeMessage | null): Promise<void> => {
        if (message) this.routingKeys.set(message.properties, message.fields.routingKey);
        try {
          await (onMessage as (message: unknown) => unknown)(message);
        } finally {
          // The application's other handlers still need not acknowledge theirs.
          if (message && noAck && !this.#claimed.has(message)) acknowledge(message, channel);
        }
      };
      // In the background, so that a replica on standby, or one whose database is away, still starts.
      void this.#inTurn(
        channel,
        queue,
        AbortSignal.any([closed.signal, this.dispatcher.signal]),
        () =>
          consume(queue, (message) => void deliver(message), {
            ...options,
            consumerTag,
            noAck: false,
          }),
      );
      return { consumerTag };
    };
  }

  /** Subscribes once the database is there and the queue has no other consumer. */
  async #inTurn(
    channel: Channel,
    queue: string,
    signal: AbortSignal,
    subscribe: () => Promise<unknown>,
  ): Promise<void> {
    const { logger } = this.dispatcher;
    const [first] = this.#intakes as [Intake];
    const isFree = async (): Promise<boolean> =>
      (await within(ANSWER_MS, channel.checkQueue(queue))).consumerCount === 0;
    const claim = async (): Promise<boolean> =>
      (await isFree()) && Boolean(await within(ANSWER_MS, subscribe()));
    const ended = (): boolean => signal.aborted;

    // While the last channel's messages are held, fetching them again would only use up their deliveries.
    await this.dispatcher.settled();
    for (let failures = 0, waited = false; !ended(); waited = true) {
      try {
        if (await isFree()) {
          for (const intake of this.#intakes) await intake.ready();
          if (await first.parked.inTurn(claim)) return;
        }
        if (!waited)
          logger.info(
            { queue },
            'Another process is reading the queue. This one takes over when that one ends',
          );
        await pause(STANDBY_MS, signal);
      } catch (cause) {
        if (ended()) return;
        logger.error(
          { queue, error: describeError(cause) },
          'Cannot read the queue. The consumer keeps trying',
        );
        await pause(outageMs(cause, ++failures), signal);
      }
    }
  }
}

function acknowledge(message: ConsumeMessage, channel: Channel): void {
  try {
    channel.ack(message);
  } catch {
    // The channel is closed, so the message comes again, and is a duplicate then.
  }
}
