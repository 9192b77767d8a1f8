import type { InboxMessage } from '#inbox';
import type { Dispatcher, Handle } from './dispatcher.js';

interface Message {
  readonly value: unknown;
  readonly headers?: Readonly<Record<string, unknown>>;
}

interface Consumer {
  subscribe: (subscription: { topics: unknown[]; fromBeginning?: boolean }) => Promise<void>;
}

interface KafkaContext {
  getMessage(): Message;
  getHeartbeat(): () => Promise<void>;
}

/** The part of Nest's `ServerKafka` that is used here. */
export interface KafkaServer {
  readonly parser: { parse: (message: Message) => Message };
  bindEvents: (consumer: Consumer) => Promise<void>;
}

// KafkaJS sends one only when its own interval has passed.
const HEARTBEAT_MS = 500;

/** KafkaJS commits a message's offset when its handler resolves, so that waits for the inbox. */
export function adaptKafka(server: KafkaServer, dispatcher: Dispatcher): Handle {
  dispatcher.start();
  readFromBeginning(server, dispatcher);

  // Nest's parser rounds numbers, and turns any header that looks like JSON into an object.
  const originals = new WeakMap<Message, InboxMessage>();
  const parse = server.parser.parse.bind(server.parser);
  server.parser.parse = (message): Message => {
    const original = { body: message.value, headers: { ...message.headers } };
    const parsed = parse(message);
    if ('ce_specversion' in original.headers) originals.set(parsed, original);
    return parsed;
  };

  return async (data, context, onPattern) => {
    const parsed = (context as KafkaContext).getMessage();
    if (parsed.headers?.kafka_replyTopic) return dispatcher.request(data, context, onPattern);

    const heartbeat = (context as KafkaContext).getHeartbeat();
    // If the group moves on regardless, the next reader of the partition finds a duplicate.
    const timer = setInterval(() => void heartbeat().catch(() => undefined), HEARTBEAT_MS);
    try {
      const message = originals.get(parsed) ?? { body: data ?? null };
      await dispatcher.take({ data, context, message }, onPattern);
      return undefined;
    } finally {
      clearInterval(timer);
    }
  };
}

/** A new group would pass over all that was published before it joined. Other handlers' topics stay as they are. */
function readFromBeginning(server: KafkaServer, { routes }: Dispatcher): void {
  const topics = [...new Set(routes.map(({ binding }) => binding.pattern))];
  const bindEvents = server.bindEvents.bind(server);
  server.bindEvents = (consumer): Promise<void> => {
    const { subscribe } = consumer;
    consumer.subscribe = async (subscription): Promise<void> => {
      await subscribe(subscription);
      if (subscription.fromBeginning === undefined)
        await subscribe({ topics, fromBeginning: true });
    };
    return bindEvents(consumer);
  };
}
