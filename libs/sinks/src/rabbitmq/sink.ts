import { AMQP_URL, checkAmqpTls, Link, resolveClientOptions } from '#clients';
import { openConnection } from '#clients/amqplib';
import type { Path } from '#core';
import { parseOptions, resolveSetting, secretsIn } from '#core/config';
import { Outage, type Sink } from '#core/sink';
import { sourceOf, toCloudEvent } from '../cloud-event.js';
import { OR_MAY_LOSE } from '../may-lose.js';
import { Router } from '../routing/router.js';
import { WaveSender } from '../wave-sender.js';
import type { Message } from './channel.js';
import { type RabbitmqOptions, rabbitmqOptions } from './options.js';
import { Publisher } from './publisher.js';
import { Routes } from './routes.js';
import { ROUTING_KEY } from './routing-key.js';

export function createSink(options: RabbitmqOptions, path: Path): Sink {
  const parsed = parseOptions(rabbitmqOptions, options, path);
  const { url, exchange, routingKey, queues, allowDataLoss, source, client } = parsed;
  const address = resolveSetting(url, AMQP_URL, [...path, 'url']);
  const given = resolveClientOptions(client, [...path, 'client']);
  checkAmqpTls(address, given.options, path);
  const link = new Link<Publisher>({
    server: 'RabbitMQ',
    connect: async (onLost) => new Publisher(await openConnection(address, given.options, onLost)),
    destroy: (publisher) => publisher.destroy(),
  });
  const sender = new WaveSender(link);
  const routes = new Routes();
  const router = routingKey === undefined ? undefined : new Router(routingKey, ROUTING_KEY);
  const fixed = router?.fixed !== undefined;

  async function publishChecked(
    publisher: Publisher,
    messages: readonly Message[],
  ): Promise<(Error | undefined)[]> {
    for (const queue of queues) {
      const flaw = await publisher.flawOf(queue);
      if (flaw) throw new Outage(flaw.message);
    }
    // Only the default exchange shows which queue a message goes to.
    if (exchange !== '' || allowDataLoss) return publisher.publish(messages);

    const unsafe = new Map<string, Error>();
    for (const queue of new Set(messages.map((message) => message.routingKey))) {
      const flaw = await publisher.flawOf(queue);
      // A message for a missing queue is returned, like any that has no route.
      if (!flaw || flaw.missing) continue;
      const Kind = fixed ? Outage : Error;
      unsafe.set(queue, new Kind(`${flaw.message}. ${OR_MAY_LOSE}`));
    }
    const errors = await publisher.publish(messages.filter((one) => !unsafe.has(one.routingKey)));
    return messages.map((message) => unsafe.get(message.routingKey) ?? errors.shift());
  }

  return {
    batchSize: 500,
    // Two, so that a key with many events, or a queue that is slow, does not take the only call.
    concurrency: 2,
    timeoutMs: 8000,
    secrets: [...secretsIn(address), ...given.secrets],
    write: (events, context) =>
      sender.send(events, context, async (publisher, wave) => {
        const messages = wave.map((event) => ({
          exchange,
          routingKey: router?.nameOf(event) ?? event.type,
          fixed,
          id: event.id,
          type: event.type,
          body: toCloudEvent(event, sourceOf(source, context.outboxId)),
          trace: event.trace,
        }));
        const errors = await publishChecked(publisher, messages);
        // Routes that follow values come and go, as with customers, and the end of one is no outage.
        if (router && !fixed) return errors;
        return messages.map((message, index) => routes.judge(message.routingKey, errors[index]));
      }),
    close: () => link.close(),
  };
}
