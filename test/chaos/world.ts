import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, mkdtempSync, openSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { migrate } from 'ferrybox/relay';
import pg from 'pg';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { TOKEN } from '../pull/consumer.js';
import { startCluster } from '../support/cluster.js';
import { startProxy } from '../support/proxy.js';
import { CUSTOMERS } from './customers.js';
import { HOOK_TYPES, PULLED_TYPES, SIDE_EFFECT_TYPE } from './ledger.js';
import { startReceiver } from './receiver.js';
import { STORE_TABLES } from './store.js';
import { WRITERS_TABLES } from './writers.js';

const CLI = fileURLToPath(new URL('../../dist/apps/cli/src/main.js', import.meta.url));
export const RELAYS = [0, 1, 2];

/** Below those that the system hands out, so that no connection takes one while its relay is down. */
async function relayPorts() {
  const ports = [];
  for (let port = 20_000 + (process.pid % 10_000); ports.length < RELAYS.length; port++)
    await freePort(port).then(
      (free) => ports.push(free),
      () => {},
    );
  return ports;
}

/** Two PostgreSQL servers with durable commits, a receiver, and three relays, each behind its own proxies. */
export async function buildWorld(options, cleanUps) {
  async function database(name, tables) {
    const cluster = await startCluster((cleanUp) => cleanUps.push(cleanUp), {
      max_wal_size: '256MB',
      // A refill of a million events goes through more than a gigabyte of the source's tables.
      shared_buffers: '1GB',
    });
    const pool = new pg.Pool({ connectionString: cluster.primary.url, max: 12 });
    pool.on('error', () => {}).on('connect', (client) => client.on('error', () => {}));
    await pool.query(tables);
    // Both go round the cluster's own proxy, which would double this process's work.
    return {
      cluster,
      pool,
      movePool: () => (pool.options.connectionString = cluster.primary.url),
      moveRelays(url = cluster.primary.url) {
        for (const { links } of world.relays) links[name].retarget(url);
      },
    };
  }

  const [source, store] = await Promise.all([
    database('source', WRITERS_TABLES),
    database('store', STORE_TABLES),
  ]);
  const receiver = await startReceiver(options);
  cleanUps.push(receiver.close);
  const home = mkdtempSync(join(tmpdir(), 'ferrybox-chaos-'));
  cleanUps.push(() => rmSync(home, { recursive: true, force: true }));
  const world = {
    source,
    store,
    receiver,
    relays: [],
    ports: await relayPorts(),
    lateAddedAt: undefined,
    problems: [],
    resets: [],
    failovers: [],
    notes: { arrivals: { log: [], late: [] }, steps: [], leaks: [] },
    /** What is written to the source now may be lost. */
    lagging: false,
    /** Rows that were deleted from the stores, until their flags are reset. */
    damage: undefined,
    /** The change that a customer is making to an endpoint. */
    managing: undefined,
    operator: undefined,
    logFile: join(home, 'log'),

    /** Runs a command of the CLI, as an operator would. */
    ferrybox(command): Promise<{ code: unknown; output: string }> {
      const file = join(home, 'operator.json');
      writeFileSync(file, JSON.stringify(directConfig()));
      return new Promise((resolve) =>
        execFile(
          process.execPath,
          [CLI, ...command.split(' '), '--config', file],
          (error, stdout, stderr) =>
            resolve({ code: error ? error.code : 0, output: stdout + stderr }),
        ),
      );
    },
  };

  const configFor = (index, urls) => ({
    database: urls.source,
    http: { host: '127.0.0.1', port: world.ports[index] },
    destinations: {
      log: { sink: 'postgres', url: urls.store, table: 'log' },
      mirror: {
        sink: 'postgres',
        url: urls.store,
        table: 'mirror',
        mode: 'mirror',
        types: ['thing.*', 'stock.*'],
      },
      chosen: {
        sink: 'postgres',
        url: urls.store,
        table: 'chosen',
        mode: 'mirror',
        types: ['thing.*', 'stock.*'],
        where: { payload: { region: 'eu' } },
        omit: ['payload.email'],
      },
      pull: { sink: 'pull', token: TOKEN, types: PULLED_TYPES },
      hook: {
        sink: 'webhook',
        url: new URL(`/hook/${index}`, urls.web).href,
        timeoutMs: 5000,
        types: HOOK_TYPES,
      },
      mail: {
        sink: 'webhook',
        url: new URL(`/mail/${index}`, urls.web).href,
        timeoutMs: 5000,
        sideEffect: true,
        types: [SIDE_EFFECT_TYPE],
        from: 'now',
      },
      customers: CUSTOMERS,
      ...(world.lateAddedAt && { late: { sink: 'postgres', url: urls.store, table: 'late' } }),
    },
  });
  const directConfig = () =>
    configFor(0, { source: source.cluster.url, store: store.cluster.url, web: receiver.url });
  await migrate(directConfig() as any);

  for (const index of RELAYS) {
    const links = {
      source: await startProxy(source.cluster.primary.url),
      store: await startProxy(store.cluster.primary.url),
      web: await startProxy(receiver.url),
    };
    const urls = { source: links.source.url, store: links.store.url, web: links.web.url };
    let child;
    const relay = {
      links,
      signal: (name) => child.kill(name),
      start() {
        const file = join(home, `${index}.json`);
        writeFileSync(file, JSON.stringify(configFor(index, urls)));
        const log = openSync(world.logFile, 'a');
        child = spawn(process.execPath, [CLI, 'relay', '--config', file], {
          stdio: ['ignore', log, log],
        });
        closeSync(log);
        child.on('exit', (code, signal) =>
          world.problems.push(`relay ${index} ended by itself (${signal ?? code})`),
        );
      },
      async end(signal) {
        if (!child || child.exitCode !== null || child.signalCode !== null) return;
        child.removeAllListeners('exit').kill(signal);
        const [code] = await once(child, 'exit');
        // No code: the signal came before the process could listen for it.
        if (code) world.problems.push(`relay ${index} exited with ${code} on ${signal}`);
      },
    };
    cleanUps.push(() => relay.end('SIGKILL'), ...Object.values(links).map((link) => link.close));
    world.relays.push(relay);
  }
  return world;
}
