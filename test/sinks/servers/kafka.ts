import { execFile, spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createRequire } from 'node:module';
import { createInterface } from 'node:readline';
import { promisify } from 'node:util';
import { findProgram } from '../../support/programs.js';

const CLIENT = '@confluentinc/kafka-javascript';
const load = createRequire(import.meta.url);

/** The brokers of a real cluster, which the tests then use in place of the mock. */
export const REAL_BROKERS = process.env.FERRYBOX_TEST_KAFKA || undefined;

function findClient() {
  try {
    return load.resolve(CLIENT);
  } catch {
    return undefined;
  }
}

const KCAT = findProgram('kcat');
const MOCK = findProgram('kafka-mock', 'kafka-mock');
export const programs = {
  kcat: KCAT,
  [CLIENT]: findClient(),
  ...(REAL_BROKERS ? {} : { 'kafka-mock': MOCK }),
};

/** Every message of a topic, in order within each partition, as kcat reads it. */
async function consume(brokers, topic) {
  const { stdout } = await promisify(execFile)(
    KCAT,
    ['-C', '-b', brokers, '-t', topic, '-o', '0', '-e', '-q', '-J', '-X', 'fetch.wait.max.ms=10'],
    { maxBuffer: 2 ** 28, timeout: 30_000, killSignal: 'SIGKILL' },
  );
  return stdout
    .split('\n')
    .filter(Boolean)
    .map((line) => {
      const { partition, offset, ts, key, payload, headers: flat = [] } = JSON.parse(line);
      const headers: Record<string, string> = {};
      for (let at = 0; at < flat.length; at += 2) headers[flat[at]] = flat[at + 1];
      return { partition, offset, timestamp: ts, key, value: payload, headers };
    });
}

const toCopy = ({ key, value, headers }) => ({
  id: headers.ce_id,
  type: headers.ce_percentencoded?.includes('type')
    ? decodeURIComponent(headers.ce_type)
    : headers.ce_type,
  key,
  keyVersion: headers.ce_keyversion ?? null,
  tombstone: headers.ce_tombstone === 'true',
  payloadJson: value ?? headers.ferrybox_payload ?? 'null',
});

/** Three brokers in one process. `control` takes the commands of kafka-mock.c. */
async function mockCluster() {
  const child = spawn(MOCK, { stdio: ['pipe', 'pipe', 'inherit'] });
  const closed = once(child, 'close');
  child.stdin.on('error', () => {});
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  const { value: url } = await lines.next();
  if (!url) throw new Error('The mock cluster did not start');

  async function control(command) {
    child.stdin.write(`${command}\n`);
    const { value = 'The mock cluster has ended' } = await lines.next();
    if (value !== 'ok') throw new Error(`${command}: ${value}`);
  }
  const everyBroker = (verb) => Promise.all([1, 2, 3].map((id) => control(`${verb} ${id}`)));

  return {
    url,
    control,
    create: (topic, partitions) => control(`create ${topic} ${partitions}`),
    stop: () => everyBroker('down'),
    start: () => everyBroker('up'),
    async remove() {
      child.kill('SIGKILL');
      await closed;
    },
  };
}

function realCluster(url) {
  const admin = load(CLIENT).AdminClient.create({ 'bootstrap.servers': url });
  const ask = (method, what) => promisify(admin[method].bind(admin))(what, 30_000);
  const topics = [];
  const cannot = () => Promise.reject(new Error('Only the mock cluster can be controlled'));
  return {
    url,
    control: cannot,
    stop: cannot,
    start: cannot,
    async create(topic, partitions) {
      await ask('createTopic', { topic, num_partitions: partitions, replication_factor: -1 });
      topics.push(topic);
    },
    async remove() {
      try {
        for (const topic of topics) await ask('deleteTopic', topic);
      } finally {
        admin.disconnect();
      }
    },
  };
}

export async function startKafka() {
  const { create, ...cluster } = REAL_BROKERS ? realCluster(REAL_BROKERS) : await mockCluster();
  return {
    ...cluster,
    placeOf: (topic) => ({ read: async () => (await consume(cluster.url, topic)).map(toCopy) }),
    /** The mock keeps 5 MB of each partition. */
    async place(_mode?, partitions = 3) {
      const topic = `ferrybox-test-${randomUUID()}`;
      await create(topic, partitions);
      const starts = new Map();
      const messages = async () =>
        (await consume(cluster.url, topic)).filter(
          ({ partition, offset }) => offset >= (starts.get(partition) ?? 0),
        );
      return {
        options: { brokers: cluster.url, topic },
        messages,
        read: async () => (await messages()).map(toCopy),
        // The mock cannot delete records, so reading starts behind them from now on.
        async empty() {
          for (const { partition, offset } of await messages()) starts.set(partition, offset + 1);
        },
      };
    },
  };
}
