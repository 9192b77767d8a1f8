import { connect } from 'amqplib';
import { rabbitmqSink } from 'ferrybox/sinks/rabbitmq';
import { startRabbitmq } from '../../sinks/servers/rabbitmq.js';
import { bodyOf, CONTENT_TYPE } from './bare.js';

export { programs } from '../../sinks/servers/rabbitmq.js';
export const start = () => startRabbitmq();

async function placeOn(server) {
  const { options, empty } = await server.place();
  const queue = () => server.manage((channel) => channel.checkQueue(options.exchange));
  return { options, empty, stored: async () => (await queue()).messageCount };
}

async function sink(server) {
  const { options, ...place } = await placeOn(server);
  return { writer: rabbitmqSink(options), ...place };
}

/** Publishes a whole batch on a channel of its own, and then waits for the confirms. */
async function bare(server) {
  const { options, ...place } = await placeOn(server);
  const connection = await connect(options.url, { noDelay: true });
  const idle = [];
  async function write(events) {
    const channel = idle.pop() ?? (await connection.createConfirmChannel());
    for (const event of events) {
      channel.publish(options.exchange, event.type, Buffer.from(bodyOf(event)), {
        mandatory: true,
        persistent: true,
        contentType: CONTENT_TYPE,
        messageId: event.id,
        type: event.type,
      });
    }
    await channel.waitForConfirms();
    idle.push(channel);
  }
  return { writer: { write, close: () => connection.close() }, ...place };
}

export const cases = { rabbitmq: { events: 12_000, sink, bare } };
