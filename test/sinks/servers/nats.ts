import { randomUUID } from 'node:crypto';
import { appendFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { jetstreamManager } from '@nats-io/jetstream';
import { connect } from '@nats-io/transport-node';
import { freePort } from '../../../apps/example/dev/src/ports.js';
import { serverFolder, startDaemon } from '../../support/daemon.js';
import { findProgram } from '../../support/programs.js';
import { toCopy } from '../../support/sinks.js';

export const programs = { 'nats-server': findProgram('nats-server') };

/** `config` is added to the server's file, and `client` is what this module then needs to get in. `cluster` collects the URLs of its peers. */
export async function startNats({ config = '', client = {}, cluster = [] } = {}) {
  const home = serverFolder('nats');
  const port = await freePort();
  const url = `nats://127.0.0.1:${port}`;
  cluster.push(url);
  writeFileSync(
    join(home, 'nats.conf'),
    `listen: "127.0.0.1:${port}"\njetstream { store_dir: ${JSON.stringify(home)} }\n${config}`,
  );

  /** On a connection of its own, so that it works after a restart. */
  async function manage(work) {
    const connection = await connect({ servers: [...cluster], reconnect: false, ...client });
    try {
      const { streams, consumers } = await jetstreamManager(connection);
      return await work(streams, consumers, connection);
    } finally {
      await connection.close();
    }
  }

  const daemon = await startDaemon({
    command: programs['nats-server'],
    args: ['-c', 'nats.conf'],
    home,
    ready: () => manage(() => {}),
  });

  /** `settings` are the stream's, and `types` the subjects that it takes under its prefix. */
  async function place(_mode?, { types = ['>'], ...settings } = {}) {
    const name = `s${randomUUID()}`;
    const subjectsOf = (list) => list.map((type) => `${name}.${type}`);
    await manage((streams) => streams.add({ name, subjects: subjectsOf(types), ...settings }));

    const messages = () =>
      manage(async (streams) => {
        const { state } = await streams.info(name);
        const found = [];
        while (found.length < state.messages) {
          const count = Math.min(state.messages - found.length, 50);
          const first = state.first_seq + found.length;
          const requests = Array.from({ length: count }, (_, index) =>
            streams.getMessage(name, { seq: first + index }),
          );
          found.push(...(await Promise.all(requests)));
        }
        return found;
      });

    return {
      options: { url, prefix: name },
      messages,
      manage,
      read: async () => (await messages()).map((message) => toCopy(message.string())),
      empty: () => manage((streams) => streams.purge(name)),
      update: (changes) => manage((streams) => streams.update(name, changes)),
      info: () => manage((streams) => streams.info(name)),
      addConsumer: (config) =>
        manage((_, consumers) => consumers.add(name, { ack_policy: 'explicit', ...config })),
      take: (list) => manage((streams) => streams.update(name, { subjects: subjectsOf(list) })),
    };
  }

  function reloadWith(line) {
    appendFileSync(join(home, 'nats.conf'), `\n${line}`);
    daemon.signal('SIGHUP');
  }

  return { url, stop: daemon.stop, start: daemon.start, remove: daemon.remove, place, reloadWith };
}

/** Three servers, each named by its index. None is ready before a second has joined it. */
export async function startNatsCluster() {
  const ports = new Set<number>();
  while (ports.size < 3) ports.add(await freePort());
  const routes = JSON.stringify([...ports].map((port) => `nats://127.0.0.1:${port}`));
  const cluster = [];
  return Promise.all(
    [...ports].map((port, index) =>
      startNats({
        cluster,
        config: `server_name: "${index}"\ncluster { name: test, listen: "127.0.0.1:${port}", routes: ${routes} }`,
      }),
    ),
  );
}
