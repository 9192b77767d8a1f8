// The status of a long backlog. Rows are inserted in bulk, as append() and the relay would leave them.
import { administered } from '../support/admin.js';
import { pagesFor } from '../support/cost.js';
import { cli } from '../support/processes.js';
import { recorder, runRelay } from '../support/relay.js';
import { range } from '../support/wait.js';
import { samplesOf } from '../telemetry/scrape.js';

const ROWS = 30_000;
const destinations = { main: { sink: recorder() }, other: { sink: recorder() } };
const TOMORROW = `now() + '1 day'`;

async function insert(db, first, last, columns = {}) {
  const all = { destination: `'main'`, key_id: 'n', lane: 'n % 16', bytes: 2, ...columns };
  await db.rows(`insert into outbox.deliveries (event_seq, ${Object.keys(all)})
    select n, ${Object.values(all)} from generate_series(${first}, ${last}) n`);
}

test.each([
  ['new', {}, ['owed']],
  ['held', { key_id: 1, lane: 1, held: true }, ['owed', 'held']],
  ['scheduled', { key_id: 'null', retry_at: TOMORROW, due_at: TOMORROW }, ['scheduled']],
])('%s deliveries are estimated, and the rest stays exact', async (_, columns, estimated) => {
  const { db, admin } = await administered(destinations);
  const yesterday = `now() - interval '1 day'`;
  await insert(db, 1, 1, { failed_at: 'now()', last_error: `'no'`, due_at: yesterday });
  const pages = () => pagesFor(db, `select * from outbox.owed_to('main', 900)`);
  await insert(db, 2, ROWS / 3, columns);
  const before = await pages();
  await insert(db, ROWS / 3 + 1, ROWS + 1, columns);
  expect(await pages()).toBeLessThan(1.5 * before);

  const [status, other] = await admin.status();
  expect(status).toMatchObject({ estimated, failed: 1, retrying: 0 });
  expect(status.lagSeconds / 86_400).toBeCloseTo(1, 2);
  const [exact] = await db.rows(`select * from outbox.owed_to('main')`);
  for (const name of ['owed', 'held', 'scheduled']) {
    const truth = (estimated.includes(name) ? ROWS : 0) + Number(name === 'owed');
    expect(Number(exact[name])).toBe(truth);
    expect(Math.abs(status[name] - truth)).toBeLessThanOrEqual(Math.floor(truth / 10));
  }
  expect(other).toMatchObject({ owed: 0, estimated: [] });
});

test('scheduled history counts once, before and after it is due', async () => {
  const { db, admin } = await administered(destinations);
  const at = (time) => ({ key_id: 'null', history: true, retry_at: time, due_at: time });
  await insert(db, 1, 3, at(TOMORROW));
  await insert(db, 4, 5, at('now()'));
  expect((await admin.status())[0]).toMatchObject({ owed: 2, scheduled: 3 });
});

test('a backlog that a sample would miss is counted', async () => {
  const { db } = await administered(destinations);
  await insert(db, 1, ROWS, { processed: true });
  await insert(db, ROWS + 1, ROWS + 110);
  expect(await db.rows(`select owed::int, estimated from outbox.owed_to('main', 100)`)).toEqual([
    { owed: 110, estimated: [] },
  ]);
});

test('an estimate is marked wherever it is shown, and 9,999 are counted', async () => {
  const { db, admin } = await administered(destinations);
  await insert(db, 1, 9999, { held: true });
  expect((await admin.status())[0]).toMatchObject({ owed: 9999, held: 9999, estimated: [] });
  await insert(db, 10_000, 12_000, { held: true });
  await insert(db, 12_001, 12_001, { failed_at: 'now()', last_error: `'no'` });

  const { findings } = await admin.doctor();
  expect(findings.map(({ cause }) => cause)).toContainEqual(
    expect.stringMatching(/"main". Deliveries owed: about 1\d,\d{3}\./),
  );
  const relay = await runRelay(db, destinations, { http: { port: 0, host: '127.0.0.1' } });
  const metrics = await fetch(`http://127.0.0.1:${relay.port}/metrics`);
  expect(samplesOf(await metrics.text())).toMatchObject({
    'backlog_estimated{destination=main}': 1,
    'backlog_estimated{destination=other}': 0,
  });
  const command = cli(['status'], { env: { DATABASE_URL: db.url } });
  await command.exited;
  const { stdout } = command;
  expect(stdout).toMatch(/main +stuck +about 1\d,\d{3} +1 +about 1\d,\d{3} /);
  expect(stdout).toMatch(/main: 1 delivery failed, and about 1\d{4} are held/);
  expect(await admin.pause({ destination: 'main' })).toMatchObject({ owed: 12_001 });
});

test('every kind of delivery is counted, and can be the oldest', async () => {
  const { db } = await administered(destinations);
  const ago = `now() - n * interval '1 hour'`;
  const kinds = [
    {},
    { history: true },
    { held: true },
    { retry_at: TOMORROW },
    { last_error: `'noted'` },
    { last_error: `'later'`, retry_at: TOMORROW },
    { last_error: `'both'`, held: true },
    { last_error: `'no'`, failed_at: 'now()', key_id: 'null' },
  ].flatMap((kind) => [kind, { ...kind, due_at: ago }]);
  kinds.push({ key_id: 'null', retry_at: ago, due_at: ago } as any);
  await db.rows(`insert into outbox.events overriding system value
    select n, gen_random_uuid(), 'test', 1, null, null, '{}', '{}', false, null, now(), now() - (100 - n) * interval '1 day'
    from generate_series(1, ${kinds.length}) n`);
  for (const [at, kind] of kinds.entries()) await insert(db, at + 1, at + 1, kind);
  await insert(db, 100, 100, { key_id: 'null', retry_at: TOMORROW, due_at: TOMORROW });

  const owed = `outbox.event_deliveries v join outbox.deliveries d using (event_seq, destination) where not d.processed and state <> 'scheduled'`;
  const since = 'coalesce(due_at, recorded_at)';
  for (const left of range(kinds.length).reverse()) {
    const [wanted] = await db.rows(`select count(*) as owed, count(d.failed_at) as failed,
      count(*) filter (where held) as held, count(*) filter (where state = 'retrying') as retrying,
      min(${since}) as owed_since from ${owed}`);
    expect(await db.rows(`select * from outbox.owed_to('main', 10000)`)).toMatchObject([
      { ...wanted, owed: String(left), scheduled: '1' },
    ]);
    await db.rows(`update outbox.deliveries set processed = true
      where event_seq = (select event_seq from ${owed} order by ${since} limit 1)`);
  }
});

test('a live or scheduled event adds nothing to the index that the status reads', async () => {
  const { db } = await administered(destinations);
  await db.rows(`select outbox.append('test', 'k', '{}'),
    outbox.append('test', null, '{}', deliver_at => ${TOMORROW})`);
  // Its first entry would give it a second page.
  expect(await db.value(`select pg_relation_size('outbox.deliveries_unusual')::int`)).toBe(8192);
});
