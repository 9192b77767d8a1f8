import type { ChannelModel, Options } from 'amqplib';
import { flawOf } from '#clients/rabbitmq';
import { invalidConfig } from '#core/config';
import { Outage } from '#core/sink';
import { OR_MAY_LOSE } from '../may-lose.js';
import { Channel } from '../rabbitmq/channel.js';
import { RecentChecks } from '../recent-checks.js';
import { type ClientProxyLike, optionsOf, rehearse } from './client.js';
import type { Broker } from './writers.js';

type Packet = [exchange: string, routingKey: string, content: Buffer, options: Options.Publish];

/** Nest publishes transient messages, and does not notice those that no queue takes. */
export function rabbitmq(client: ClientProxyLike): Broker {
  const { queueOptions: queue = {} } = optionsOf<{ queueOptions: Options.AssertQueue }>(client);
  if (queue.durable === false || queue.autoDelete || queue.exclusive) {
    throw invalidConfig(
      `The ClientProxy's queue would not keep its messages through a restart. Take durable: false, autoDelete and exclusive out of its queueOptions, or use mode 'request'. ${OR_MAY_LOSE}`,
    );
  }

  return {
    server: 'RabbitMQ',
    async connect(onLost) {
      const { connection } = client.unwrap?.() as { connection?: ChannelModel };
      if (!connection) throw new Error('The ClientProxy is reconnecting');
      const own = await connection.createConfirmChannel();
      const channel = new Channel(own.on('close', onLost));
      // Asking is noisy in the server's log, so a queue that passes is trusted on this channel.
      const checks = new RecentChecks((name) => checkQueue(connection, name), Infinity);
      return {
        async publish(outgoing) {
          const [exchange, routingKey, content, options] = await rehearse<Packet>(
            client,
            outgoing,
            (keep) => ({
              channel: {
                publish: (...packet: Packet) => keep(packet),
                sendToQueue: (...packet: [string, Buffer, Options.Publish]) =>
                  keep(['', ...packet]),
              },
            }),
          );
          // Only the default exchange shows which queue a message goes to.
          if (exchange === '') await checks.pass(routingKey);
          const { id, type } = outgoing.event;
          const properties = { contentType: 'application/json', ...options };
          const target = { exchange, routingKey, fixed: exchange === '' };
          const body = content.toString();
          const error = await channel.publish({ ...target, id, type, body, properties });
          if (error) throw error;
        },
        close: () => own.close(),
      };
    },
  };
}

async function checkQueue(connection: ChannelModel, queue: string): Promise<void> {
  const flaw = await flawOf(connection, queue);
  if (flaw) throw new Outage(flaw.missing ? flaw.message : `${flaw.message}. ${OR_MAY_LOSE}`);
}
