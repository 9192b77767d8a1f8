import { Queue } from 'bullmq';
import { bullmqSink } from 'ferrybox/sinks/bullmq';
import { queueOn } from '../../sinks/servers/bullmq.js';
import { attributesOf } from './bare.js';

export { programs, start } from './redis.js';

function placeOn(server) {
  const { options, empty } = queueOn(server);
  return { options, empty, stored: () => server.command('LLEN', `bull:${options.queue}:wait`) };
}

function sink(server) {
  const { options, ...place } = placeOn(server);
  return { writer: bullmqSink(options), ...place };
}

/** `addBulk()` on BullMQ's default client, ioredis. */
function bare(server) {
  const { options, ...place } = placeOn(server);
  const queue = new Queue(options.queue, { connection: { url: options.url } });
  const jobOf = (event) => ({
    name: event.type,
    data: { ...attributesOf(event), data: JSON.parse(event.payloadJson) },
    opts: { jobId: event.id },
  });
  const write = (events) => queue.addBulk(events.map(jobOf));
  return { writer: { write, close: () => queue.close() }, ...place };
}

export const cases = { bullmq: { events: 20_000, sink, bare } };
