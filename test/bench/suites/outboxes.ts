import { setTimeout as sleep } from 'node:timers/promises';
import { migrate } from 'ferrybox/relay';
import { freePort } from '../../../apps/example/dev/src/ports.js';
import { seeded } from '../../chaos/random.js';
import { emptyTarget } from '../backlog.js';
import { logTo, several } from '../contenders/ferrybox.js';
import { TYPE } from '../job.js';
import {
  inTurns,
  latencies,
  percentiles,
  ratesDuring,
  rowOf,
  timeOf,
  waitFor,
} from '../measure.js';

const [SCHEMAS, LOCKED, BURST] = [200, 10, 100_000];
const LOADS = { few: { perSecond: 20, random: true }, many: { perSecond: 100, random: true } };

/** A schema for each tenant in one database, against one outbox that gets all of their events. */
export async function run(stage, options) {
  const count = Math.max(2, options.scaled(SCHEMAS));
  const source = await stage.database();
  const outboxes = several(count, (n) => ({ database: source.url, schema: `t${n}` }), 't');
  const schemas = Object.keys(outboxes);
  // The burst has a destination of its own, so that it meets the other tenants only in the source and the relay.
  const destinationsIn = (url) => ({
    main: { ...logTo(url), types: [TYPE] },
    bulk: { ...logTo(url), table: 'bulk', types: ['bulk'] },
  });
  const [target, destinations] = await emptyTarget(stage).then((db) => [
    db,
    destinationsIn(db.url),
  ]);
  options.say(`migrating ${count} schemas`);
  await migrate({ outboxes, destinations } as any);
  await migrate({ database: source.url, destinations } as any);

  const random = seeded(2);
  const appendTo =
    (among) =>
    (client, { id, type, key, payload }) =>
      client.query(`select ${random.pick(among)}.append($1, $2, $3, id => $4)`, [
        type,
        key,
        payload,
        id,
      ]);
  const measure = async (among, seconds, load) =>
    percentiles(
      await latencies(source, target, appendTo(among), sleep(options.scaled(seconds) * 1000), load),
    );

  const trial = (many) => async () => {
    const all = many ? schemas : ['outbox'];
    const http = { port: await freePort(), host: '127.0.0.1' };
    const mostConnections = watchConnections(stage, source);
    const relay = await stage.relay(source.url, destinations, { http, ...(many && { outboxes }) });
    // Each of the server's processes compiles a schema's functions when it first calls them.
    await measure(all, 20, LOADS.many);
    const [few, busy] = [await measure(all, 15, LOADS.few), await measure(all, 10, LOADS.many)];
    const cpuMs = async () => ({ cpuMs: (await relay.usage()).cpuMs + stage.serverCpuMs() });
    const idle = await ratesDuring(cpuMs, () => sleep(options.scaled(16) * 1000));
    const scrapeMs = await timeOf(async () =>
      (await fetch(`http://127.0.0.1:${http.port}/metrics`)).text(),
    );
    const troubled = many ? await besideTrouble(relay) : {};

    const { peakMb } = await relay.usage();
    await relay.stop();
    const connections = await mostConnections();
    return {
      few: few.p50,
      busy: busy.p50,
      busy99: busy.p99,
      idle: idle.cpuMs,
      scrapeMs,
      peakMb,
      connections,
      ...troubled,
    };
  };

  async function besideTrouble(relay) {
    const bad = schemas.slice(0, Math.min(LOCKED, count - 1));
    const good = schemas.slice(bad.length);
    await source.rows(
      `select count(t0.append('bulk', 'bulk/' || n % 1000, '{}')) from generate_series(1, $1) n`,
      [options.scaled(BURST)],
    );
    const owed = () => source.number('select count(*) from t0.deliveries where not processed');
    const drained = waitFor('The burst', 0, owed);
    const burst = percentiles(await latencies(source, target, appendTo(good), drained, LOADS.few));

    // Before the locks, as an outbox that is locked may lose its own.
    const { lostLeases } = await relay.usage();

    const lock = await source.pool.connect();
    await lock.query(
      `begin; lock ${bad.map((one) => `${one}.deliveries, ${one}.relays`).join(', ')}`,
    );
    const locked = await measure(good, 15, LOADS.few);
    await lock.query('rollback');
    lock.release();
    return { burst: burst.p50, locked: locked.p50, lostLeases };
  }

  const results = await inTurns(options, { ours: trial(true), baseline: trial(false) });
  for (const db of [source, target]) await db.drop();
  const againstCalm = (field) => ({
    ours: results.ours,
    baseline: results.ours.map(({ few }) => ({ [field]: few })),
  });
  const name = `${count} schemas against one`;
  return [
    rowOf(`${name}: p50 at ${LOADS.few.perSecond} events/s`, 'ms', 'few', results, { atMost: 2 }),
    rowOf(`${name}: p50 at ${LOADS.many.perSecond} events/s`, 'ms', 'busy', results, { atMost: 2 }),
    rowOf(`${name}: p99 at ${LOADS.many.perSecond} events/s`, 'ms', 'busy99', results),
    rowOf(`${name}: most connections`, '', 'connections', results),
    rowOf(
      `${count} schemas: most connections, within the limit of one`,
      '',
      'connections',
      { ours: results.ours },
      { atMost: 10 },
    ),
    rowOf(`${name}: idle, relay and server`, 'CPU ms/s', 'idle', results),
    rowOf(`${name}: peak memory`, 'MB', 'peakMb', results),
    rowOf(`${name}: a scrape of the metrics`, 'ms', 'scrapeMs', results),
    rowOf(
      'p50 while another outbox drains a burst, against calm',
      'ms',
      'burst',
      againstCalm('burst'),
    ),
    rowOf(
      'p50 while other outboxes are locked, against calm',
      'ms',
      'locked',
      againstCalm('locked'),
    ),
    rowOf('leases lost', '', 'lostLeases', { ours: results.ours }, { atMost: 0 }),
  ];
}

/** Gives a function that stops watching, and says how many the relay had at once. */
function watchConnections(stage, { name }) {
  let [most, watching] = [0, true];
  const ours = `select count(*) from pg_stat_activity where datname = $1 and application_name = 'ferrybox'`;
  const watched = (async () => {
    for (; watching; await sleep(250))
      most = Math.max(most, await stage.admin.number(ours, [name]));
  })();
  return () => ((watching = false), watched.then(() => most));
}
