import { addInBulk, emptyOutbox } from '../backlog.js';
import { TYPE } from '../job.js';
import { FERRYBOX, inTurns, pick, waitFor } from '../measure.js';

const EVENTS = 100_000;
const MANY_EVENTS = 1_000_000;
const MAPPED = 'mirror with columns';
const COLUMNS = {
  id: 'payload.n',
  customer: 'payload.customer',
  total: 'payload.total',
  at: 'occurred_at',
};

let places = 0;

const STORES = {
  postgres: {
    modes: ['log', 'mirror', MAPPED],
    async place({ url, rows }, table, mode) {
      if (mode === MAPPED)
        await rows(
          `create table ${table} (id int primary key, customer text, total numeric(9, 2), at timestamptz)`,
        );
      return { url, table };
    },
  },
  mysql: {
    modes: ['log', 'mirror', MAPPED],
    async place({ url, rows }, table, mode) {
      if (mode === MAPPED)
        await rows(
          `create table ${table} (id int primary key, customer text, total decimal(9, 2), at datetime(6)) engine InnoDB`,
        );
      return { url, table };
    },
  },
  mongodb: { modes: ['log', 'mirror'], place: ({ url }, collection) => ({ url, collection }) },
  redis: { modes: ['mirror'], place: ({ url }, name) => ({ url, prefix: `${name}:` }) },
};

/** Delivers a backlog to a new place, and verifies that. Both times include connecting. */
async function trial(stage, sink, server, mode, events) {
  const place = await STORES[sink].place(server, `copies_${++places}`, mode);
  const main = {
    sink,
    types: [TYPE],
    ...place,
    ...(mode === MAPPED ? { mode: 'mirror', columns: COLUMNS } : { mode }),
  };
  const source = await emptyOutbox(stage, { main });
  // A key for each event, as a mirror is at its slowest to verify when no snapshot replaces another.
  await addInBulk(source, events, { ownKeys: mode !== 'log' });
  await source.rows('vacuum analyze');
  const options = {
    sourceUrl: source.url,
    destinations: { main },
    rows: mode === 'log' ? events : await source.number('select count(*) from outbox.keys'),
  };

  const relay = await stage.launch(FERRYBOX);
  const startedAt = Date.now();
  await relay.start(options);
  await waitFor('Delivery', 0, () =>
    source.number('select count(*) from outbox.deliveries where not processed'),
  );
  const endedAt = await source.number(
    `select date_part('epoch', max(delivered_at)) * 1000 from outbox.deliveries`,
  );
  await relay.stop();

  const verifier = await stage.launch('contenders/verify.js');
  const verifyingAt = performance.now();
  const { peakMb } = await verifier.start(options);
  const verify = (performance.now() - verifyingAt) / 1000;
  await verifier.stop();
  await source.drop();
  return { deliver: (endedAt - startedAt) / 1000, verify, peakMb };
}

export async function run(stage, options) {
  const { scaled, case: only = '' } = options;
  const [events, many] = [scaled(EVENTS), scaled(MANY_EVENTS)];
  const rows = [];
  for (const [sink, { modes }] of Object.entries(STORES)) {
    const wanted = modes.filter((mode) => `${sink} ${mode}`.includes(only));
    if (wanted.length === 0) continue;
    const { programs = {}, start } = await import(`../sinks/${sink}.js`);
    if (!Object.values(programs).every(Boolean)) {
      rows.push({ measure: `verify ${sink}`, skipped: 'its server was not found' });
      continue;
    }
    const server = await (sink === 'postgres' ? stage.database() : start());
    try {
      const trials = wanted.map((mode) => [
        `${sink} ${mode}`,
        () => trial(stage, sink, server, mode, events),
      ]);
      for (const [name, results] of Object.entries(
        await inTurns(options, Object.fromEntries(trials)),
      )) {
        const measure = `verify ${name}, against delivering its ${events.toLocaleString('en')} rows`;
        rows.push({
          measure,
          unit: 's',
          ours: pick(results, 'verify'),
          baseline: pick(results, 'deliver'),
          atMost: 1,
        });
      }
    } finally {
      await (server.remove ?? server.drop)();
    }
  }
  if (!'memory'.includes(only)) return rows;

  const server = await stage.database();
  const sized = (size) => () => trial(stage, 'postgres', server, 'log', size);
  const { small, large } = await inTurns(
    { ...options, rounds: 1 },
    { small: sized(events), large: sized(many) },
  );
  await server.drop();
  const measure = `verify's peak memory at ${many.toLocaleString('en')} rows, against ${events.toLocaleString('en')}`;
  return [
    ...rows,
    {
      measure,
      unit: 'MB',
      ours: pick(large, 'peakMb'),
      baseline: pick(small, 'peakMb'),
      atMost: 1.25,
    },
  ];
}
