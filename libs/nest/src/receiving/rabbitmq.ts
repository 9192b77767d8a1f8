import type { Channel, ConsumeMessage } from 'amqplib';
import type { Dispatcher, Handle } from './dispatcher.js';
import { Subscriber, type SubscribingServer } from './rabbitmq-subscriber.js';

interface Packet {
  readonly pattern: unknown;
  readonly data: unknown;
}

interface RmqContext {
  getMessage(): ConsumeMessage;
  getChannelRef(): Channel;
}

/** The part of Nest's `ServerRMQ` that is used here. */
export interface RabbitmqServer extends SubscribingServer {
  deserializer: { deserialize(value: unknown, properties: object): unknown };
  getHandlerByPattern(pattern: string): unknown;
  handleEvent: (pattern: string, packet: Packet, context: object) => unknown;
}

/** Acknowledges a message once the inbox has it. None is ever nacked: it returns when its channel closes. */
export function adaptRabbitmq(server: RabbitmqServer, dispatcher: Dispatcher): Handle {
  const subscriber = new Subscriber(server, dispatcher);
  const bare = new WeakSet<object>();

  // The rabbitmq sink sends a CloudEvent with no packet of Nest's around it.
  const { deserializer } = server;
  server.deserializer = {
    deserialize(value, properties): unknown {
      if (!isCloudEvent(value)) return deserializer.deserialize(value, properties);
      bare.add(properties);
      return { pattern: subscriber.routingKeys.get(properties), data: value };
    },
  };

  const handle: Handle = async (data, context, onPattern) => {
    const delivered = (context as RmqContext).getMessage();
    const { content, properties } = delivered;
    const acknowledge = subscriber.claim(delivered, (context as RmqContext).getChannelRef());
    if (properties.replyTo && !bare.has(properties)) {
      acknowledge();
      return dispatcher.request(data, context, onPattern);
    }
    const message = { body: bare.has(properties) ? content : (data ?? null) };
    const redelivered = Number(properties.headers?.['x-delivery-count']) > 0;
    return dispatcher
      .take({ data, context, message, redelivered }, onPattern)
      .then(acknowledge, () => undefined);
  };

  // Nest drops a message whose pattern has no handler, as when a new type is sent before its method is deployed.
  const handleEvent = server.handleEvent.bind(server);
  server.handleEvent = (pattern, packet, context): unknown =>
    isCloudEvent(packet.data) && !server.getHandlerByPattern(pattern)
      ? handle(packet.data, context, [])
      : handleEvent(pattern, packet, context);

  return handle;
}

function isCloudEvent(value: unknown): boolean {
  return 'specversion' in Object(value);
}
