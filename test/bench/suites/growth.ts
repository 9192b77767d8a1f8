// Each case gives its time per event, and the latency of events on other keys.
import { freePort } from '../../../apps/example/dev/src/ports.js';
import {
  addInBulk,
  appendAll,
  appendJob,
  emptyOutbox,
  emptyTarget,
  inChunks,
  template,
} from '../backlog.js';
import { append, logTo, setUp } from '../contenders/ferrybox.js';
import { TYPE } from '../job.js';
import {
  drain,
  FERRYBOX,
  inTurns,
  latencies,
  percentiles,
  pick,
  rateOfArrival,
  steadyLatency,
  waitFor,
} from '../measure.js';

export async function run(stage, options) {
  const { scaled } = options;
  const [job, million] = [scaled(100_000), scaled(1_000_000)];
  const leftOver = [];
  const keep = async (database) => (leftOver.push(await database), database);
  const copies = async (fill, destinations?) => {
    const original = await keep(template(stage, fill, destinations));
    return () => stage.database(original);
  };

  /** Drains a backlog, then measures the latency with the same relay. */
  async function measure(source, events, { write = append, destinations = undefined } = {}) {
    const target = await emptyTarget(stage);
    const { contender, rate } = await drain(stage, FERRYBOX, source, target, events, {
      destinations: destinations?.(target.url),
    });
    const latency = await steadyLatency(source, target, write, scaled(4));
    const { peakMb } = await contender.usage();
    await contender.stop();
    await target.drop();
    return { micros: 1e6 / rate, ...latency, peakMb };
  }

  const onNew = (make, use) => async () => {
    const source = await make();
    return use(source).finally(() => source.drop());
  };

  const cases = {
    ordinary: async () => onNew(await copies((db) => appendJob(db, job)), (db) => measure(db, job)),

    'ten times the backlog': async () =>
      onNew(await copies((db) => addInBulk(db, million)), (db) => measure(db, million)),

    async 'ten million delivered'() {
      const source = await keep(emptyOutbox(stage));
      await addInBulk(source, 10 * million, { delivered: true });
      await source.rows('vacuum analyze');
      return async () => (await appendJob(source, job), measure(source, job));
    },

    'an old snapshot over 300,000': async () =>
      onNew(await copies((db) => addInBulk(db, 3 * job)), async (source) => {
        const reader = await source.pool.connect();
        await reader.query('begin isolation level repeatable read; select');
        return measure(source, 3 * job).finally(() => reader.release(true));
      }),

    'statistics of empty tables': async () =>
      onNew(
        () => emptyOutbox(stage),
        async (source) => {
          for (const table of ['events', 'deliveries', 'keys'])
            await source.rows(`alter table outbox.${table} set (autovacuum_enabled = off)`);
          await source.rows('vacuum analyze');
          await appendJob(source, job);
          return measure(source, job);
        },
      ),

    async 'a million behind a failed key and a dead destination'() {
      const dead = {
        sink: 'webhook',
        url: `http://127.0.0.1:${await freePort()}`,
        types: ['bulk'],
      };
      const destinations = (url) => ({ main: logTo(url), dead });
      const source = await keep(emptyOutbox(stage, destinations(stage.url)));
      const target = await keep(emptyTarget(stage));
      await target.rows(`alter table copies add check (key <> 'stuck')`);
      await addInBulk(source, million, { type: 'bulk', key: 'stuck' });

      const relay = await stage.launch(FERRYBOX);
      await relay.start({ sourceUrl: source.url, destinations: destinations(target.url) });
      await waitFor('Holding', million - 1, () =>
        source.number('select count(*) from outbox.deliveries where held'),
      );
      await relay.stop();
      return async () => (await appendJob(source, job), measure(source, job, { destinations }));
    },

    async 'one hot key'() {
      const write = async (client, event) => {
        await append(client, event);
        return append(client, { ...event, id: null, key: 'hot' });
      };
      return onNew(await copies((db) => appendJob(db, job, 'hot')), (db) =>
        measure(db, job, { write }),
      );
    },

    // The destination's types are widened to take a million old events.
    'a backfill of a million': async () =>
      onNew(
        await copies((db) => addInBulk(db, million, { type: 'old' }), taking(stage.url, TYPE)),
        (source) =>
          besideLiveEvents(
            source,
            () => setUp(source.url, taking(source.url, TYPE, 'old')),
            'with it',
          ),
      ),

    'a reset of a million': async () =>
      onNew(await copies((db) => addInBulk(db, million, { delivered: true })), (source) =>
        besideLiveEvents(
          source,
          () =>
            source.rows(
              `update outbox.deliveries set processed = false where event_seq <= ${million}`,
            ),
          'after it',
        ),
      ),
  };

  /** Live events come all the while. The time per event counts from `begin`, with it or after it. */
  async function besideLiveEvents(source, begin, clockStarts) {
    const target = await emptyTarget(stage);
    const relay = await stage.launch(FERRYBOX);
    await relay.start({ sourceUrl: source.url, targetUrl: target.url });
    await stage.admin.rows('checkpoint');
    const begunAt = Date.now();
    const rate = begin().then(() =>
      rateOfArrival(target, million, clockStarts === 'with it' ? begunAt : Date.now()),
    );
    const latency = percentiles(await latencies(source, target, append, rate));
    await relay.stop();
    await target.drop();
    return { micros: 1e6 / (await rate), ...latency };
  }

  const names = Object.keys(cases).filter(
    (name) => name === 'ordinary' || name.includes(options.case ?? ''),
  );
  const trials = {};
  for (const name of names) {
    options.say(`preparing ${name}`);
    trials[name] = await cases[name]();
  }
  const results = await inTurns(options, trials);
  for (const database of leftOver) await database.drop();

  const compare = (name, field, what, unit, atMost?) => ({
    measure: `${name}: ${what}`,
    unit,
    ours: pick(results[name], field),
    baseline: pick(results.ordinary, field),
    atMost,
  });
  return [
    ...names
      .slice(1)
      .flatMap((name) => [
        compare(name, 'micros', 'time per event', 'µs', 2),
        compare(name, 'p50', 'p50', 'ms', 2),
        compare(name, 'p99', 'p99', 'ms', 2),
      ]),
    ...(results['ten times the backlog']
      ? [
          {
            measure: 'memory over a backlog of a million',
            unit: 'MB',
            ours: pick(results['ten times the backlog'], 'peakMb'),
            atMost: 250,
          },
        ]
      : []),
    await appendsToOneKey(stage, options),
  ];
}

const taking = (url, ...types) => ({ main: { ...logTo(url), types, from: 'beginning' } });

async function appendsToOneKey(stage, options) {
  const events = [...inChunks(options.scaled(50_000))].flat();
  const trial = (key) => async () => {
    const source = await emptyOutbox(stage);
    const startedAt = performance.now();
    await appendAll(source, events, key);
    const micros = ((performance.now() - startedAt) * 1000) / events.length;
    await source.drop();
    return micros;
  };
  return {
    measure: '50,000 appends in one transaction, to one key against 10,000',
    unit: 'µs each',
    atMost: 2,
    ...(await inTurns(options, { ours: trial('hot'), baseline: trial(null) })),
  };
}
