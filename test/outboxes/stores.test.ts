import { defineProjection } from 'ferrybox';
import { Admin } from 'ferrybox/admin';
import { migrate, rebuild } from 'ferrybox/relay';
import { defer } from '../support/cleanup.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { runRelayOver, twoDatabases } from '../support/outboxes.js';
import { Test } from '../support/projection.js';
import { eventually } from '../support/wait.js';

let acme, globex, outboxes, store;
beforeEach(async () => {
  ({ acme, globex, outboxes } = await twoDatabases());
  store = await emptyDatabase();
});

const mirror = (table) => ({
  sink: 'postgres',
  url: store.url,
  table,
  mode: 'mirror',
  types: ['test'],
});
const owners = (table) => store.column(`select payload ->> 'of' from ${table} order by 1`);

function adminOf(outbox, destinations) {
  const admin = new Admin({ outboxes, outbox, destinations });
  defer(() => admin.close());
  return admin;
}

async function appendEqualKeys() {
  for (const [of, tenant] of Object.entries({ acme, globex })) {
    await tenant.append('order/1', { of });
    await tenant.drained();
  }
}

test('a table for each outbox keeps equal keys apart, and one outbox can have a name of its own', async () => {
  outboxes.acme.destinations = { main: { table: 'old_orders' } };
  await runRelayOver(outboxes, { main: mirror('orders_{outbox}') });
  await appendEqualKeys();
  expect([await owners('old_orders'), await owners('orders_globex')]).toEqual([
    ['acme'],
    ['globex'],
  ]);
});

test("a shared mirror refuses another tenant's key, and no repair touches that tenant's rows", async () => {
  const destinations = { main: mirror('orders') };
  await runRelayOver(outboxes, destinations);
  await Promise.all([
    acme.append('order/1', { of: 'acme' }),
    globex.append('order/2', { of: 'globex' }),
  ]);
  await Promise.all([acme.drained(), globex.drained()]);
  const admin = adminOf('globex', destinations);
  expect(await admin.verify({ destination: 'main' })).toMatchObject({ matches: true });

  await globex.append('order/1', { of: 'globex' });
  await eventually(async () =>
    expect(await admin.failures()).toMatchObject([
      { failed: 1, example: { error: expect.stringContaining('written by another outbox') } },
    ]),
  );
  // The remedy for an outbox that is gone would give this tenant the other's row.
  expect((await admin.failures())[0].example.error).toMatch(/put {outbox}.* Only if .* empty/);
  await admin.verify({ destination: 'main', repair: true });
  expect(await owners('orders')).toEqual(['acme', 'globex']);
});

test('copies of a template get ids of their own, though a command comes before their first relay', async () => {
  const destinations = { main: mirror('orders') };
  await migrate({ outboxes, destinations });
  await adminOf('acme', destinations).verify({ destination: 'main' });
  await adminOf('globex', destinations).erase({ keys: ['nobody'] });
  const third = await outboxDatabase();

  const ids = [acme.db, globex.db, third].map((db) => db.value('select id from outbox.identity'));
  expect(new Set(await Promise.all(ids)).size).toBe(3);
});

test("an erasure blanks a pruned key in the outbox's own log, and not in one that holds another tenant's", async () => {
  const log = (table) => ({ sink: 'postgres', url: store.url, table });
  const destinations = { own: log('log_{outbox}'), all: log('log') };
  await runRelayOver(outboxes, destinations);
  await appendEqualKeys();
  const admin = adminOf('acme', destinations);
  await eventually(async () => {
    await admin.prune({ olderThan: '1s' });
    expect(await acme.db.count('outbox.events')).toBe(0);
  });

  const report = await admin.erase({ keys: ['order/1'] });
  expect(JSON.stringify(report)).toContain('other outboxes may have the same key in its log');
  expect(await owners('log_acme')).toEqual([null]);
  expect([await owners('log_globex'), await owners('log')]).toEqual([
    ['globex'],
    ['acme', 'globex'],
  ]);
});

test("an erasure of a pruned key leaves another tenant's row in a shared mirror, and is done", async () => {
  const destinations = { main: mirror('orders') };
  await runRelayOver(outboxes, destinations);
  await acme.append('order/1', { of: 'acme' });
  await acme.drained();
  await globex.append('order/1', { of: 'globex' });
  const admin = adminOf('globex', destinations);
  await eventually(async () => expect(await admin.failures()).toMatchObject([{ failed: 1 }]));
  await globex.db.rows('update outbox.deliveries set processed = true');
  await eventually(async () => {
    await admin.prune({ olderThan: '1s' });
    expect(await globex.db.count('outbox.events')).toBe(0);
  });

  expect(
    (await admin.erase({ keys: ['order/1'] })).stores.filter(({ pending }) => pending),
  ).toEqual([]);
  expect(await owners('orders')).toEqual(['acme']);
});

describe('a projection', () => {
  const counting = (table) => ({
    main: {
      sink: 'projection',
      url: store.url,
      tables: [table],
      create: `create table ${table} (payload jsonb)`,
      handlers: [
        defineProjection(Test, ({ payload }, { query, outbox }) =>
          query(`insert into ${table.replace('{outbox}', outbox)} values ($1)`, [payload]),
        ),
      ],
    },
  });

  test('with tables for each outbox can share a database, and is rebuilt for one alone', async () => {
    const destinations: any = counting('seen_{outbox}');
    await runRelayOver(outboxes, destinations);
    await appendEqualKeys();
    for (const table of ['seen_acme', 'seen_globex'])
      await store.rows(`insert into ${table} values ('{"of":"stray"}')`);
    for await (const { state } of rebuild({ outboxes, outbox: 'acme', destinations }, 'main'))
      expect(state).not.toBe('failed');
    expect([await owners('seen_acme'), await owners('seen_globex')]).toEqual([
      ['acme'],
      ['globex', 'stray'],
    ]);
  });

  test("never takes over another outbox's tables", async () => {
    const destinations = counting('seen');
    const relay = await runRelayOver({ acme: acme.entry }, destinations);
    await acme.append('order/1', { of: 'acme' });
    await acme.drained();
    await relay.addOutbox('globex', globex.entry);
    await globex.append('order/1', { of: 'globex' });
    const admin = adminOf('globex', destinations);
    await eventually(async () =>
      expect((await admin.status())[0].reason).toContain('put {outbox} in the name of each table'),
    );
    expect(await owners('seen')).toEqual(['acme']);
  });
});
