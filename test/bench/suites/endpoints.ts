import { once } from 'node:events';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { transaction } from 'ferrybox';
import { Endpoints } from 'ferrybox/endpoints';
import { template } from '../backlog.js';
import { append } from '../contenders/ferrybox.js';
import { startHook } from '../hook.js';
import { KEYS, payloadOf, TYPE } from '../job.js';
import {
  comesTrue,
  inTurns,
  latencies,
  percentiles,
  ratesDuring,
  rowOf,
  runCases,
} from '../measure.js';
import { pgbench } from '../pgbench.js';
import { startReceiver } from '../sinks/start-receiver.js';
import { startTap } from '../tap.js';

const ENDPOINTS = 10_000;
const HANGING = 100;
const BURST = 100_000;

const destinations: any = {
  hooks: {
    sink: 'endpoints',
    tenant: 'payload.tenant',
    types: [TYPE],
    encryptionKey: 'the key of the benchmark, which hides nothing',
    allowPrivateAddresses: true,
  },
};

export const run = (stage, options) => runCases(stage, options, { writers, idle, isolation });

async function subscribe(source, tenants, url) {
  const endpoints = new Endpoints({ database: source.url, destinations }, 'hooks');
  await transaction(source.pool, async (trx) => {
    for (const tenant of tenants) await endpoints.create({ tenant, url }, trx);
  });
  await endpoints.close();
}

const numbered = (count, prefix = '') => Array.from({ length: count }, (_, n) => `${prefix}${n}`);

/** The tenants are numbered from 0, and have an endpoint each. No relay is ever owed anything for those. */
const outboxWith = (stage, count) =>
  template(
    stage,
    (source) => subscribe(source, numbered(count), 'https://hooks.test/'),
    destinations,
  );

/** Runs a trial on a copy of an outbox with many endpoints, and on one with a single endpoint. */
async function manyAgainstOne(stage, options, trial) {
  async function withEndpoints(count) {
    const outbox = await outboxWith(stage, count);
    return async () => {
      const source = await stage.database(outbox);
      return trial(source, count).finally(source.drop);
    };
  }
  return inTurns(options, {
    ours: await withEndpoints(options.scaled(ENDPOINTS)),
    baseline: await withEndpoints(1),
  });
}

async function writers(stage, options) {
  const results = await manyAgainstOne(stage, options, async (source, count) => {
    const script = `\\set key random(1, ${KEYS})
      \\set tenant random(0, ${count - 1})
      select outbox.append('${TYPE}', 'order/' || :key, '${JSON.stringify(payloadOf(1)).replaceAll('":', '": ')}'::jsonb || jsonb_build_object('tenant', :tenant::int))`;
    const { written, rate } = pgbench(source.url, script, options.scaled(10));
    if ((await source.number('select count(*) from outbox.deliveries')) < written)
      throw new Error('Some events went to no endpoint');
    return { micros: 1e6 / rate };
  });
  return [
    rowOf('an append with 10,000 endpoints, against one', 'µs', 'micros', results, { atMost: 1.2 }),
  ];
}

async function idle(stage, options) {
  const results = await manyAgainstOne(stage, options, async (source) => {
    const tap = await startTap(source.url);
    const relay = await stage.relay(tap.url, destinations);
    await sleep(options.scaled(10) * 1000);
    const { statements, cpuMs, serverMs } = await ratesDuring(
      async () => ({
        statements: tap.statements,
        serverMs: stage.serverCpuMs(),
        ...(await relay.usage()),
      }),
      () => sleep(options.scaled(60) * 1000),
    );
    const { peakMb } = await relay.usage();
    await relay.stop();
    tap.close();
    return { statements, percent: (cpuMs + serverMs) / 10, peakMb };
  });
  const row = (what, unit, field) =>
    rowOf(`${what} with 10,000 endpoints, against one`, unit, field, results, { atMost: 1.2 });
  return [
    row('statements', 'a second', 'statements'),
    row('processor of relay and server', '% of a core', 'percent'),
    row('memory', 'MB', 'peakMb'),
  ];
}

/** Accepts connections, and never answers. */
async function startHanging() {
  const sockets = new Set<any>();
  const server = createServer((socket) => {
    sockets.add(
      socket
        .on('error', () => {})
        .on('close', () => sockets.delete(socket))
        .resume(),
    );
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    url: `http://127.0.0.1:${(server.address() as any).port}`,
    sockets,
    close: () => (server.close(), sockets.forEach((socket) => socket.destroy())),
  };
}

async function isolation(stage, options) {
  const outbox = await outboxWith(stage, options.scaled(ENDPOINTS));
  const [burst, hangers] = [options.scaled(BURST), numbered(HANGING, 'hangs ')];
  const appendFor = (source, tenants, each) =>
    source.rows(
      `select count(outbox.append('${TYPE}', tenant || '/' || n % ${KEYS}, $3::jsonb || jsonb_build_object('tenant', tenant)))
       from generate_series(1, $2) n, unnest($1::text[]) tenant`,
      [tenants, each, payloadOf(1)],
    );
  const appendHealthy = (client, event) =>
    append(client, { ...event, payload: { ...event.payload, tenant: 'healthy' } });

  async function trial() {
    const source = await stage.database(outbox);
    const [healthy, hanging, busy] = [
      await startHook(),
      await startHanging(),
      await startReceiver('http'),
    ];
    await subscribe(source, ['healthy'], healthy.destination.url);
    await subscribe(source, hangers, hanging.url);
    await subscribe(source, ['busy'], `http://127.0.0.1:${busy.port}`);
    const relay = await stage.relay(source.url, destinations);
    const measure = async (until) =>
      percentiles(
        await latencies(source, healthy, appendHealthy, until, { perSecond: 20, random: true }),
      );
    await measure(sleep(options.scaled(3) * 1000));
    const quiet = await measure(sleep(options.scaled(10) * 1000));

    await appendFor(source, hangers, 50);
    if (!(await comesTrue(30, () => hanging.sockets.size >= HANGING)))
      throw new Error('Too few calls hang');
    const startedAt = performance.now();
    const delivered = appendFor(source, ['busy'], burst).then(() =>
      comesTrue(900, async () => (await busy.stored()) >= burst),
    );
    const troubled = await measure(delivered);
    if (!(await delivered)) throw new Error('The burst was not delivered');
    const rate = (burst * 1000) / (performance.now() - startedAt);

    const { peakMb } = await relay.usage();
    await relay.kill();
    for (const close of [healthy.close, hanging.close, busy.remove, source.drop]) await close();
    return { quiet, troubled, rate, peakMb };
  }

  const { ours } = await inTurns(options, { ours: trial });
  const times = {
    ours: ours.map(({ troubled }) => troubled),
    baseline: ours.map(({ quiet }) => quiet),
  };
  const beside = 'of a healthy tenant beside 100 that hang and a burst of 100,000, against alone';
  return [
    rowOf(`p50 ${beside}`, 'ms', 'p50', times, { atMost: 2 }),
    rowOf(`p99 ${beside}`, 'ms', 'p99', times),
    rowOf('the burst', 'events/s', 'rate', { ours }),
    rowOf('memory', 'MB', 'peakMb', { ours }, { atMost: 250 }),
  ];
}
