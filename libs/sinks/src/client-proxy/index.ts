import { isA } from '#core';
import { invalidConfig, parseOptions } from '#core/config';
import type { Sink, StoredEvent, WriteContext } from '#core/sink';
import { brokerKeyOf } from '../broker-key.js';
import { sourceOf } from '../cloud-event.js';
import { OR_MAY_LOSE } from '../may-lose.js';
import { Caller } from './caller.js';
import { checkClient, type ClientProxyLike } from './client.js';
import { kafka } from './kafka.js';
import { type CloudEvent, type Outgoing, toCloudEventObject } from './message.js';
import { type ClientProxyOptions, clientProxyOptions } from './options.js';
import { rabbitmq } from './rabbitmq.js';
import { checkReplies } from './reply.js';
import { throughBroker, throughClient } from './writers.js';

export type { ClientProxyLike, ClientProxyOptions, CloudEvent };

const EMITTING = { batchSize: 100, concurrency: 1, timeoutMs: 8000 };
// One event a call, so that a slow or failing handler makes no other event repeat.
const REQUESTING = { batchSize: 1, concurrency: 16, timeoutMs: 8000 };

/**
 * Passes each event to a Nest `ClientProxy` as a CloudEvent. It counts as delivered when RabbitMQ or
 * Kafka has stored it, or when a reply names it. The application closes the client.
 */
export function clientProxySink(client: ClientProxyLike, options: ClientProxyOptions = {}): Sink {
  const parsed = parseOptions(clientProxyOptions, options, []);
  checkClient(client);
  const { allowDataLoss, pattern = ({ type }: CloudEvent): string => type, message: wrap } = parsed;
  const [isRabbitmq, isKafka] = [isA(client, 'ClientRMQ'), isA(client, 'ClientKafka')];
  const { mode = isRabbitmq || isKafka || allowDataLoss ? 'emit' : 'request' } = parsed;
  const caller = new Caller(client, parsed.closeWhenSilent);

  function address(stored: StoredEvent, context: WriteContext): Outgoing {
    const event = toCloudEventObject(stored, sourceOf(parsed.source, context.outboxId));
    return {
      event: stored,
      key: brokerKeyOf(stored, context),
      to: typeof pattern === 'function' ? pattern(event) : pattern,
      message: wrap ? wrap(event) : event,
    };
  }

  if (mode === 'request') {
    const write = throughClient(caller, address, async ({ event, to, message }, signal) => {
      const replies = await caller.call('send', to, message, signal);
      if (!allowDataLoss) checkReplies(replies, event.id);
    });
    return { ...REQUESTING, write };
  }
  if (isKafka) {
    if (parsed.pattern === undefined) {
      throw invalidConfig(
        "Kafka keeps a key's order only within one topic, so clientProxySink() needs a pattern that names it, such as 'orders'. For a topic per type, with no order between types, give (event) => event.type",
      );
    }
    const writer = throughBroker(
      caller,
      address,
      kafka(client, allowDataLoss, typeof pattern !== 'function'),
    );
    return { ...EMITTING, ...writer, lastWins: true };
  }
  if (allowDataLoss) {
    const write = throughClient(caller, address, ({ to, message }, signal) =>
      caller.call('emit', to, message, signal),
    );
    return { ...EMITTING, write };
  }
  if (isRabbitmq) return { ...EMITTING, ...throughBroker(caller, address, rabbitmq(client)) };
  throw invalidConfig(
    `Only RabbitMQ and Kafka confirm an emit, so this client could lose events without an error. Leave mode out, so that each event waits for its reply. ${OR_MAY_LOSE}`,
  );
}
