import { jetstream } from '@nats-io/jetstream';
import { connect, headers } from '@nats-io/transport-node';
import { natsSink } from 'ferrybox/sinks/nats';
import { startNats } from '../../sinks/servers/nats.js';
import { bodyOf, CONTENT_TYPE } from './bare.js';

export { programs } from '../../sinks/servers/nats.js';
export const start = () => startNats();

async function placeOn(server) {
  const { options, empty, update } = await server.place();
  // An update that changes nothing answers with the stream's state.
  return { options, empty, stored: async () => (await update({})).state.messages };
}

async function sink(server) {
  const { options, ...place } = await placeOn(server);
  return { writer: natsSink(options), ...place };
}

/** Publishes a whole batch, with ids for deduplication, and then waits for the acknowledgements. */
async function bare(server) {
  const { options, ...place } = await placeOn(server);
  const connection = await connect({ servers: options.url });
  const client = jetstream(connection);
  function publish(event) {
    const head = headers();
    head.set('Content-Type', CONTENT_TYPE);
    const subject = `${options.prefix}.${event.type}`;
    return client.publish(subject, bodyOf(event), { msgID: event.id, headers: head });
  }
  const write = (events) => Promise.all(events.map(publish));
  return { writer: { write, close: () => connection.close() }, ...place };
}

export const cases = { nats: { events: 12_000, sink, bare } };
