import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import { createConnection } from 'node:net';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';
import { connect } from 'amqplib';
import { freePort } from '../../../apps/example/dev/src/ports.js';
import { serverFolder, startDaemon } from '../../support/daemon.js';
import { TOOLS } from '../../support/programs.js';
import { toCopy } from '../../support/sinks.js';

// RabbitMQ 4 and its Erlang, from conda-forge. Its bin/rabbitmq-server is a wrapper that changes folder.
const ROOT = join(TOOLS, 'rabbitmq-server');
const installed = (path) => [join(ROOT, path)].find(existsSync);

export const programs = {
  'rabbitmq-server': installed('lib/rabbitmq/sbin/rabbitmq-server'),
  epmd: installed('lib/erlang/bin/epmd'),
  erl_call: installed('lib/erlang/bin/erl_call'),
};

export const MAX_MESSAGE_SIZE = 1024 * 1024;

/** `config` is added to the server's file. */
export async function startRabbitmq({ config = '' } = {}) {
  const home = serverFolder('rabbitmq');
  const cookie = randomUUID();
  const ports = new Set<number>();
  while (ports.size < 3) ports.add(await freePort());
  const [port, nodePort, epmdPort] = ports;
  const url = `amqp://guest:guest@127.0.0.1:${port}`;

  writeFileSync(join(home, '.erlang.cookie'), cookie, { mode: 0o400 });
  writeFileSync(
    join(home, 'rabbitmq.conf'),
    `listeners.tcp.1 = 127.0.0.1:${port}\nmax_message_size = ${MAX_MESSAGE_SIZE}\n${config}\n`,
  );

  /** On a connection of its own, so that it works after a restart. */
  async function manage(work) {
    const connection = await connect(url, { noDelay: true });
    connection.on('error', () => {});
    try {
      return await work((await connection.createChannel()).on('error', () => {}));
    } finally {
      await connection.close();
    }
  }

  // Erlang's own would be a daemon on every interface, and outlive the tests.
  const epmd = await startDaemon({
    command: programs.epmd,
    args: ['-address', '127.0.0.1', '-port', String(epmdPort)],
    home,
    async ready() {
      const socket = createConnection(epmdPort, '127.0.0.1');
      await once(socket, 'connect').finally(() => socket.destroy());
    },
  });
  const daemon = await startDaemon({
    command: programs['rabbitmq-server'],
    args: [],
    home,
    env: {
      HOME: home,
      PATH: [join(ROOT, 'lib/erlang/bin'), process.env.PATH].join(delimiter),
      ERL_EPMD_PORT: String(epmdPort),
      ERL_EPMD_ADDRESS: '127.0.0.1',
      // These also reach the short-lived nodes that RabbitMQ starts as it boots.
      ERL_AFLAGS:
        '-start_epmd false -kernel inet_dist_use_interface {127,0,0,1} +S 2:2 +sbwt none +sbwtdcpu none +sbwtdio none',
      RABBITMQ_SCHEDULER_BIND_TYPE: 'u',
      RABBITMQ_MAX_NUMBER_OF_PROCESSES: '32768',
      RABBITMQ_NODENAME: `ferrybox${port}@localhost`,
      RABBITMQ_DIST_PORT: String(nodePort),
      RABBITMQ_CONF_ENV_FILE: join(home, 'rabbitmq-env.conf'),
      RABBITMQ_CONFIG_FILE: join(home, 'rabbitmq.conf'),
      RABBITMQ_ADVANCED_CONFIG_FILE: join(home, 'advanced.config'),
      RABBITMQ_ENABLED_PLUGINS_FILE: join(home, 'plugins'),
      RABBITMQ_MNESIA_BASE: join(home, 'data'),
      RABBITMQ_LOG_BASE: home,
      RABBITMQ_LOGS: '-',
    },
    ready: () => manage(() => {}),
  }).catch(async (error) => {
    await epmd.remove();
    throw error;
  });

  /** Runs Erlang in the node, as rabbitmqctl does, without the seconds that it takes to start. */
  async function evaluate(expression) {
    const args = ['-address', `127.0.0.1:${nodePort}`, '-c', cookie, '-R', '-e'];
    const call = promisify(execFile)(programs.erl_call, args, { timeout: 30_000 });
    call.child.stdin.end(`${expression}.\n`);
    const { stdout } = await call;
    if (!stdout.startsWith('{ok')) throw new Error(`${expression} gave ${stdout}`);
  }

  /** A topic exchange, and a queue of the same name that has `settings` and is bound for `types`. */
  async function place(_mode?, { types = ['#'], ...settings } = {}) {
    const name = `q${randomUUID()}`;
    const bind = (type) => manage((channel) => channel.bindQueue(name, name, type));
    await manage(async (channel) => {
      await channel.assertExchange(name, 'topic', { durable: true });
      await channel.assertQueue(name, { durable: true, arguments: settings });
      for (const type of types) await channel.bindQueue(name, name, type);
    });
    // RabbitMQ notes a new quorum queue on disk a moment late, and never recovers one that it is killed before.
    if (settings['x-queue-type'] === 'quorum') await evaluate('[dets:sync(T) || T <- dets:all()]');

    /** Takes what is there, and puts it back unless it is to `consume` it. */
    const messages = ({ consume = false } = {}) =>
      manage(async (channel) => {
        const { messageCount } = await channel.checkQueue(name);
        const found = [];
        if (messageCount === 0) return found;
        const all = new Promise<void>((resolve) => {
          channel.on('delivery', (message) => found.push(message) === messageCount && resolve());
        });
        const { consumerTag } = await channel.consume(name, () => {});
        await all;
        await channel.cancel(consumerTag);
        if (consume) channel.ackAll();
        else channel.nackAll(true);
        // Its answer comes after the queue has dealt with the line above.
        await channel.checkQueue(name);
        return found;
      });

    return {
      options: { url, exchange: name },
      messages,
      read: async (how?) => (await messages(how)).map(({ content }) => toCopy(String(content))),
      empty: () => manage((channel) => channel.purgeQueue(name)),
      bind,
    };
  }

  return {
    url,
    stop: daemon.stop,
    start: daemon.start,
    async remove() {
      await daemon.stop();
      await epmd.remove();
    },
    place,
    manage,
    evaluate,
  };
}
