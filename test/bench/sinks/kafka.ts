import Module, { createRequire } from 'node:module';
import { delimiter, resolve } from 'node:path';
import { promisify } from 'node:util';
import { kafkaSink } from 'ferrybox/sinks/kafka';
import { TOOLS } from '../../support/programs.js';
import { attributesOf } from './bare.js';

// .ci/install builds the client outside node_modules, and Node reads NODE_PATH only as it starts.
process.env.NODE_PATH = [resolve(TOOLS, 'kafka-client/node_modules'), process.env.NODE_PATH]
  .filter(Boolean)
  .join(delimiter);
(Module as any)._initPaths();
const kafka = await import('../../sinks/servers/kafka.js');

const CLIENT = '@confluentinc/kafka-javascript';
const PARTITIONS = [0, 1, 2];

export const programs = kafka.REAL_BROKERS
  ? { 'a mock cluster (FERRYBOX_TEST_KAFKA is set)': undefined }
  : { [CLIENT]: kafka.programs[CLIENT], 'kafka-mock': kafka.programs['kafka-mock'] };
export const start = () => kafka.startKafka();

async function connect({ brokers, topic }) {
  const { Producer } = createRequire(import.meta.url)(CLIENT);
  const producer = new Producer({
    'bootstrap.servers': brokers,
    'enable.idempotence': true,
    acks: 'all',
    'linger.ms': 1,
    dr_cb: true,
  });
  const ask = (method, ...values) => promisify(producer[method].bind(producer))(...values);
  await ask('connect', { topic, timeout: 5000 });
  producer.setPollInBackground(true);
  return { producer, ask };
}

/** By the offsets, because the mock drops old messages. */
async function stored(options) {
  const { ask } = await connect(options);
  try {
    const ends = await Promise.all(
      PARTITIONS.map((partition) => ask('queryWatermarkOffsets', options.topic, partition, 5000)),
    );
    return ends.reduce((sum, { highOffset }) => sum + highOffset, 0);
  } finally {
    await ask('disconnect');
  }
}

async function sink(server) {
  const { options } = await server.place('log', PARTITIONS.length);
  return { writer: kafkaSink(options), stored: () => stored(options) };
}

/** Queues a whole batch, and then waits for the delivery reports. */
async function bare(server) {
  const { options } = await server.place('log', PARTITIONS.length);
  const { producer, ask } = await connect(options);
  let report;
  producer.on('delivery-report', (error) => report(error));

  function produce(event) {
    const attributes = attributesOf(event);
    const headers = Object.keys(attributes).map((name) => ({
      [name === 'datacontenttype' ? 'content-type' : `ce_${name}`]: String(attributes[name]),
    }));
    const value = Buffer.from(event.payloadJson);
    producer.produce(options.topic, null, value, event.key, null, undefined, headers);
  }
  const write = (events) =>
    new Promise<void>((resolve, reject) => {
      let owed = events.length;
      report = (error) => (error ? reject(error) : --owed === 0 && resolve());
      events.forEach(produce);
    });
  return { writer: { write, close: () => ask('disconnect') }, stored: () => stored(options) };
}

export const cases = { 'kafka (mock cluster)': { events: 25_000, sink, bare } };
