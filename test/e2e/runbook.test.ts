import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { adminOf } from '../support/admin.js';
import { backUp, emptyDatabase, outboxDatabase } from '../support/database.js';
import { readPage } from '../support/docs.js';
import { receiver, SECRET } from '../support/http.js';
import { expectAllInOrder } from '../support/load.js';
import { folder } from '../support/processes.js';
import { QUICK_BACKOFF, runRelay } from '../support/relay.js';
import { follow, RUNBOOK } from '../support/runbook.js';
import { eventually } from '../support/wait.js';

const [FROM, UNTIL] = ['2026-01-31T02:00:00Z', '2026-01-31T03:00:00Z'];

/** The system that the runbook assumes. `billing.answer` is what the webhook's receiver says. */
async function system() {
  const cwd = folder();
  const billing: any = await receiver(({ event }) => billing.answer?.(event) ?? 204);
  const world: any = {
    cwd,
    billing,
    /** Runs a relay from this source to this store. */
    async run(db, store, start = true) {
      const copy = { sink: 'postgres', url: store.url };
      const destinations = {
        audit: { ...copy, table: 'audit' },
        orders: { ...copy, table: 'orders', mode: 'mirror', types: ['order.*'] },
        billing: {
          sink: 'webhook',
          url: billing.url,
          secret: SECRET,
          backoff: QUICK_BACKOFF,
          statuses: { 422: 'refuse' },
        },
      };
      const config = JSON.stringify({ database: db.url, destinations });
      writeFileSync(join(cwd, 'ferrybox.config.json'), config);
      Object.assign(world, { db, store, relay: start && (await runRelay(db, destinations)) });
    },
    order: (id, payload = {}) => world.db.append(`order/${id}`, payload, 'order.changed'),
    billed: () => billing.requests.map(({ event }) => `${event.subject}@${event.keyversion}`),
    now: () => world.db.value('select outbox.iso(clock_timestamp())'),
    until: (where, count = 1) =>
      eventually(async () => expect(await world.db.count(`outbox.${where}`)).toBe(count)),
  };
  await world.run(await outboxDatabase(), await emptyDatabase());
  return world;
}

const SCENARIOS = {
  async 'Did order 42 reach billing?'({ db, order, billed }, { command, sql }) {
    await order(42, { total: 900 });
    await db.drained();
    await order(43);
    await db.drained();

    expect(await command()).toMatch(
      /order\/42, version 1\n {2}\{"total": 900\}[^]*billing +delivered +20/,
    );
    expect(await sql(db)).toMatchObject(
      ['audit', 'billing', 'orders'].map((destination) => ({ destination, state: 'delivered' })),
    );
    expect(await command()).toBe('Reset 1 delivery.\n');
    await db.drained();
    await sql(db);
    await db.drained();
    expect(billed()).toEqual(['order/42@1', 'order/43@1', 'order/42@1', 'order/42@1']);
  },

  async 'stuck: The destination is unavailable'({ db, billing, order, until }, { command, sql }) {
    billing.answer = () => 422;
    await order(1);
    await until('deliveries where failed_at is not null');
    billing.answer = () => 503;
    for (const id of [1, 2, 2]) await order(id);
    await until(`errors where error like '%503%'`);

    expect(await command(1)).toMatch(/billing +stuck +4 +1 [^]*\nbilling: .*(422|503)/);
    expect(await sql(db)).toContainEqual(
      expect.objectContaining({ error: expect.stringContaining('503') }),
    );
    expect(await command()).toBe('Paused "billing". It is owed 4 events.\n');
    billing.answer = () => 204;
    billing.requests.length = 0;
    await command();
    expect(await command()).toBe('Reset 1 delivery.\n');
    await db.drained();
    await expectAllInOrder(db, billing);
  },

  async 'stuck: Some deliveries failed, and others are held'(
    { db, billing, order, until, billed },
    { command, values },
  ) {
    billing.answer = ({ data }) => (data.bad ? 422 : 204);
    for (const id of [1, 2]) await order(id, { bad: id });
    for (const id of [1, 2, 3]) await order(id);
    await until(`event_deliveries where state in ('failed', 'held')`, 4);

    expect(await command()).toMatch(/^billing: 2 failed.*\n {2}cause: .*422/);
    values['1234'] = /^seq (\d+) .*order\/2,/m.exec(await command())[1];
    billing.answer = ({ data }) => (data.bad === 2 ? 422 : 204);
    expect(await command()).toBe('Reset 2 deliveries.\n');
    await until(`event_deliveries where state = 'failed'`);
    expect(billed()).not.toContain('order/2@2');
    expect(await command()).toBe('Skipped 1 delivery.\n');
    expect(await command()).toMatch(/\n.* skip +billing +1 +\S+ as /);
    await db.drained();
    expect(billed()).toEqual(expect.arrayContaining(['order/1@2', 'order/2@2']));
  },

  async 'A store was restored from a backup'(world, { command, values }) {
    const { db, order, billing } = world;
    await order(1);
    await db.drained();
    const restore = await backUp(world.store);
    values[FROM] = await world.now();
    for (const id of [1, 2]) await order(id);
    await db.drained();
    await world.relay.stop();
    await world.run(db, await restore());

    await eventually(async () => expect(await world.store.count('audit')).toBe(3));
    await db.drained();
    expect(await command()).toMatch(/refill +audit/);
    await command();
    billing.requests.length = 0;
    await command();
    await db.drained();
    expect(world.billed().sort()).toEqual(['order/1@2', 'order/2@1']);
  },

  async 'The source failed over, or was restored'(world, { command }) {
    const { db, store, order } = world;
    await world.relay.stop();
    await order(1, 'kept');
    // Nothing has been delivered yet, so this goes on by itself, as a promoted standby does.
    const restore = await backUp(db);
    await world.run(db, store);
    for (const id of [1, 1, 2, 3]) await order(id, 'lost');
    await db.drained();
    await world.relay.stop();
    await world.run(await restore(), store);
    await order(2, 'new');
    await world.db.drained();

    expect(await command(1)).toMatch(/audit +diverged[^]*orders +diverged/);
    expect(await command(1)).toMatch(/4 unexpected/);
    expect(await command()).toMatch(/^Acknowledged for audit, orders/);
    expect(await command(1)).toMatch(/removed 1 row/);
    await world.db.drained();
    expect(await store.column('select payload from orders order by key')).toEqual(['kept', 'new']);
  },

  async 'A dump of the source was restored'(world, { command }) {
    const { db, store, order } = world;
    await order(1, 'delivered');
    await db.drained();
    await world.relay.stop();
    await order(1, 'backed up');
    const restore = await backUp(db);
    await world.run(db, store);
    for (const id of [1, 2]) await order(id, 'lost');
    await db.drained();
    await world.relay.stop();
    await world.run(await restore(), store);

    expect(await command(1)).toContain('This database is a copy');
    await command();
    await command();
    expect(await command()).toContain('"backed up"');
    expect(world.billed()).toHaveLength(4);
    await command();
    await world.db.drained();
    expect(await command(1)).toMatch(/removed 1 row/);
    expect(await store.column('select payload from orders')).toEqual(['backed up']);
  },

  async 'A bug wrote wrong rows for an hour'(world, { command, sql, values }) {
    const { db, store, order, billing, billed, now } = world;
    const totals = () => store.column(`select payload -> 'total' from orders order by key`);
    async function inAnHour(work) {
      await db.drained('orders');
      values[FROM] = await now();
      await work();
      values[UNTIL] = await now();
    }
    await order(1, { total: 1 });
    await db.drained();
    await inAnHour(async () => (await order(2, { total: 2 }), db.drained()));
    await order(3, { total: 3 });
    await db.drained();
    await store.rows(`update orders set payload = '{"total": 0}' where key = 'order/2'`);
    billing.requests.length = 0;

    expect(await command(1)).toMatch(/1 altered/);
    expect(await command()).toMatch(/^Would reset 1 delivery.\n\nupdate outbox.event_deliveries/);
    await command();
    await db.drained();
    expect([await totals(), billed()]).toEqual([[1, 2, 3], ['order/2@1']]);

    await db.rows(
      'create table orders as select id, id * 10 as total from generate_series(1, 3) id',
    );
    await adminOf(db).pause({ destination: 'billing' });
    await inAnHour(() => order(3, { total: -1 }));
    expect(await command()).toBe('Skipped 1 delivery.\n');
    await sql(db);
    await adminOf(db).resume({ destination: 'billing' });
    await db.drained();
    expect([await totals(), billed()]).toEqual([
      [1, 2, 30],
      ['order/2@1', 'order/3@3'],
    ]);
  },

  async 'An erasure request'({ db, store, order }, { command, sql }) {
    await db.append('customer/7', { name: 'Ada' }, 'customer.registered');
    await order(42, { customerId: 7, shipTo: 'Ada' });
    await order(43, { customerId: 8, shipTo: 'Bob' });
    await db.drained();
    const copies = async (name) => [
      await db.count(`outbox.events t where t::text like '%${name}%'`),
      await store.count(`audit t where t::text like '%${name}%'`),
      await store.count(`orders t where t::text like '%${name}%'`),
    ];

    expect(await sql(db)).toEqual([{ key: 'customer/7' }, { key: 'order/42' }]);
    expect(await command()).toMatch(/^Would erase 2 events/);
    expect(await copies('Ada')).toEqual([2, 2, 1]);
    expect(await command()).toMatch(
      /audit: erased\n {2}orders: erased\n {2}billing: Ferrybox cannot erase data there/,
    );
    expect([await copies('Ada'), await copies('Bob')]).toEqual([
      [0, 0, 0],
      [1, 1, 1],
    ]);
    expect(await sql(db)).toMatchObject([{ key: 'customer/7' }, { key: 'order/42' }]);
  },
};

test.each(Object.keys(SCENARIOS))('the runbook: %s', async (heading) => {
  const world = await system();
  const reader = follow(heading, world.cwd);
  await SCENARIOS[heading](world, reader);
  expect(reader.steps).toEqual([]);
});

test('the commands and statements of the other sections run', async () => {
  const { cwd, db, order } = await system();
  await order(42);
  await db.drained();
  const seq = await db.value('select max(seq)::text from outbox.events');
  const seen = new Set();

  // This one goes last, as a separate system refuses the stores that it had.
  const copy = 'stuck: This database is a copy, so it sends nothing';
  const others = [...RUNBOOK.keys()].filter((one) => !(one in SCENARIOS) && one !== copy);

  for (const heading of [...others, copy]) {
    const { steps, values, command, sql } = follow(heading, cwd);
    Object.assign(values, {
      '1234': seq,
      // It asks first, and there is no terminal here.
      'ferrybox restored': 'ferrybox restored --yes',
      // The tests' server has fsync off, and other tests' transactions.
      'ferrybox doctor': 'ferrybox doctor --skip settings transactions',
      "('app')": '(current_user::regrole)',
      "('relay')": '(current_user::regrole)',
    });
    while (steps.length > 0) {
      const line = steps[0].command;
      if (line === undefined) await sql(db);
      // Other programs, such as npm and curl, are the reader's.
      else if (seen.has(line) || !line.startsWith('ferrybox ')) steps.shift();
      // A destination that is still configured cannot be removed.
      else await command(line.includes('destinations remove') ? 2 : 0);
      seen.add(line);
    }
  }
  expect(seen.size).toBeGreaterThan(10);
});

test('each alert has a section', () => {
  const alerts = readPage('docs/alerts.yml').match(/(?<=- alert: )\w+/g);
  expect([...RUNBOOK.keys()].filter((heading) => /^Ferrybox\w+$/.test(heading))).toEqual(alerts);
});
