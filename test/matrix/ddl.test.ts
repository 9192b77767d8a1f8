import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { addCapture, listCaptures, removeCapture } from 'ferrybox/migration';
import { migrate } from 'ferrybox/relay';
import { openStore } from '../../libs/store/src/session.js';
import { CaptureWatch } from '../../libs/migration/src/capture/watch.js';
import { LocalPostgres } from '../../apps/example/dev/src/local-postgres.js';
import { findBinaries } from '../../apps/example/dev/src/postgres-binaries.js';
import { adminOf } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import {
  CLUSTER_PROGRAMS,
  dumpAndRestore,
  PG_UPGRADE,
  upgradeInPlace,
} from '../support/cluster.js';
import { connectTo } from '../support/database.js';
import { folder } from '../support/processes.js';
import { describeWith } from '../support/programs.js';
import { recorder, runRelay } from '../support/relay.js';
import { eventually, range } from '../support/wait.js';
import { scrape } from '../telemetry/scrape.js';
import {
  CAUGHT_UP,
  DISGUISES,
  EMITTED,
  HARMLESS,
  PARTED,
  REFUSED,
  STUCK,
  THINGS,
} from './ddl-cases.js';

// A server of its own, to crash and to upgrade. No superuser owns the outbox or runs the relay.
const home = mkdtempSync(join(tmpdir(), 'ferrybox-ddl-'));
const server = new LocalPostgres(home, { fsync: 'off' });
const urlOf = (username, database = 'shop') =>
  Object.assign(new URL(server.url), {
    pathname: `/${database}`,
    ...(username && { username, password: 'secret' }),
  }).href;
const ROWS = `insert into things (id, secret, name, n) select n, 'hush', 'name' || n, n from generate_series(1, 6) n`;
const SILENT = { debug() {}, info() {}, warn() {}, error() {} };

const { major: version } = findBinaries(home);

beforeAll(async () => {
  await server.start();
  const setUp = connectTo(server.url);
  for (const role of ['owner', 'relay', 'other'])
    await setUp.rows(`create role ${role} login password 'secret'`);
  await setUp.rows('create database shop owner owner');
  await migrate({ database: urlOf('owner') });
  await connectTo(urlOf('owner')).rows(`select outbox.grant_relay('relay')`);
});

afterAll(async () => {
  await server.stop('crash');
  rmSync(home, { recursive: true, force: true });
});

const casesOf = (cases) => Object.entries<any>(cases).filter(([, one]) => !(one.version > version));

/** A new table `things`, captured, with the events of its even rows pruned. `copy` is what its events add up to. */
async function captured({ table = THINGS, options = {}, ...expected }: any = {}) {
  const keyPrefix = `${crypto.randomUUID()}/`;
  const copy = new Map();
  let seen = 0;

  function on(database) {
    const [owner, root] = [connectTo(urlOf('owner', database)), connectTo(urlOf('', database))];
    const it = {
      owner,
      root,
      on,
      add: (more = {}) => addCapture({ database: owner.url, table: 'things', keyPrefix, ...more }),
      remove: (table = 'things') => removeCapture({ database: owner.url, table }),
      state: async () => (await listCaptures({ database: urlOf('relay', database) }))[0],

      async run({ sql = [], root: asRoot }: any) {
        for (const statement of [sql].flat()) await owner.rows(statement);
        if (asRoot) await root.rows(asRoot);
      },

      /** What a relay does in one round. */
      async look() {
        const db = openStore({ database: urlOf('relay', database), schema: 'outbox' });
        const watch = new CaptureWatch(db, SILENT);
        await watch.look();
        await watch.catchUp(Infinity, new AbortController().signal);
        await db.close();
      },

      /** The events since the last call, none of which may hold a secret. */
      async events() {
        const events = await root.rows(
          'select * from outbox.events where seq > $1 and key ^@ $2 order by seq',
          [seen, keyPrefix],
        );
        seen = events.at(-1)?.seq ?? seen;
        expect(JSON.stringify(events)).not.toContain('hush');
        for (const { key, payload, tombstone } of events) {
          if (tombstone) expect(Object.values(payload)).not.toContain(null);
          if (tombstone) copy.delete(key.slice(keyPrefix.length));
          else copy.set(key.slice(keyPrefix.length), payload);
        }
        return events;
      },

      async expectEqual({ now = 'things', id = 'id', without = [] } = expected) {
        await it.events();
        const rows = await root.rows(
          `select (${id})::text as id, to_jsonb(t) - $1::text[] as row from ${now} t`,
          [['secret', 'hidden', ...without]],
        );
        const filled = (row) => Object.entries(row).filter(([, value]) => value !== null);
        const byId = (pairs) => Object.fromEntries(pairs.map(([id, row]) => [id, filled(row)]));
        expect(byId([...copy])).toEqual(byId(rows.map(({ id, row }) => [id, row])));
      },

      async expectAtRest() {
        expect(await it.state()).toMatchObject({ active: true, snapshot: 'done' });
        expect(await root.column('select outbox.look_at_captures()')).toEqual([]);
      },
    };
    return it;
  }

  const it = on('shop');
  await it.root.rows(`delete from outbox.captures; drop schema if exists public, elsewhere cascade;
    create schema public authorization owner; create schema elsewhere authorization owner`);
  await it.owner.rows(`${table}; ${ROWS}`);
  await it.add({ exclude: ['secret'], ...options });
  const even = (await it.events()).filter(({ payload }) => payload.id % 2 === 0);
  const seqs = even.map(({ seq }) => seq);
  expect(await it.owner.value('select outbox.prune($1)', [seqs])).toBe(even.length);
  return it;
}

test.each(casesOf(EMITTED))('the triggers capture %s', async (_, one) => {
  const it = await captured(one);
  await it.run(one);
  expect(await it.events()).toHaveLength(one.events);
  await it.expectEqual();
  await it.look();
  expect(await it.events()).toEqual([]);
  await it.expectAtRest();
});

test.each(casesOf(HARMLESS))('no event follows %s', async (_, one) => {
  const it = await captured(one);
  await it.run(one);
  await it.look();
  expect(await it.events()).toEqual([]);
  await it.expectEqual();
  await it.expectAtRest();
});

test.each(casesOf(CAUGHT_UP))('a relay catches up with %s', async (_, one) => {
  const it = await captured(one);
  await it.run(one);
  await it.events();
  if (one.cause)
    expect(await it.state()).toMatchObject({
      active: false,
      problem: expect.stringMatching(`^The table public.\\w+ .*${one.cause}.*ferrybox capture add`),
    });
  await it.look();
  expect(await it.events()).toHaveLength(one.events);
  await it.expectEqual();
  await it.expectAtRest();

  await it.run({ sql: one.afterwards, root: `update things set name = 'afterwards'` });
  await it.expectEqual();
  await it.run({ sql: 'truncate things' });
  await it.expectEqual();
});

test.each(casesOf(REFUSED))('the triggers refuse %s', async (_, one) => {
  const it = await captured(one);
  await expect(it.run(one)).rejects.toThrow(one.message);
  await it.expectEqual();
  await it.expectAtRest();
});

test.each(casesOf(STUCK))('a capture is stuck after %s, until that is mended', async (_, one) => {
  const it = await captured(one);
  await it.run(one);
  await it.look();
  expect(await it.events()).toEqual([]);
  const { active, problem } = await it.state();
  expect([active, problem]).toEqual([false, expect.stringMatching(one.problem)]);
  expect(problem).toMatch(/^The table public\.things /);

  if (one.refused) await expect(it.add()).rejects.toThrow(one.refused);
  await it.run({ root: one.mend });
  await (one.add ? it.add(one.add) : it.look());
  await it.expectEqual();
  await it.expectAtRest();
});

test('TRUNCATE in read committed has tombstones for the rows that came while it waited', async () => {
  const it = await captured();
  const writer = await it.owner.begin();
  await writer.query('insert into things (id) values (7)');
  const emptied = it.owner.rows('truncate things');
  await eventually(async () => expect(await it.root.count('pg_locks where not granted')).toBe(1));
  await writer.query('commit');
  await emptied;
  expect(await it.events()).toHaveLength(8);
  await it.expectEqual();
});

test('a writer whose snapshot is older than a rename or a virtual column has the right event', async () => {
  const it = await captured();
  const writer = await it.owner.begin('isolation level repeatable read');
  await writer.query('select');
  await it.run({
    sql: `alter table things rename secret to hidden;
      alter table things add total integer generated always as (n * 2) ${version < 18 ? 'stored' : ''}`,
  });
  await it.look();
  await writer.query(`insert into things (id, hidden, n) values (7, 'hush', 7); commit`);
  await it.expectEqual();
});

test('a write that is open across a look, with the trigger off, is caught up', async () => {
  const it = await captured();
  const writer = await it.owner.begin();
  await writer.query('alter table things disable trigger user; update things set n = 0');
  await it.run({ sql: 'create table other ()' });
  await it.look();
  await writer.query('commit');
  await it.look();
  await it.expectEqual();
});

test('a catch-up brings back no erased row, and repeats no pruned tombstone', async () => {
  const it = await captured();
  await it.owner.rows(`select outbox.erase((select key_prefix || 1 from outbox.captures));
    alter table things disable trigger user; delete from things where id = 2`);
  await it.look();
  const [tombstone, ...others] = await it.events();
  expect([tombstone.payload, others]).toEqual([{ id: 2 }, []]);

  await it.owner.rows(`select outbox.prune('{${tombstone.seq}}');
    alter table things disable trigger user; alter table things add size integer default 5`);
  await it.look();
  expect((await it.events()).map(({ payload }) => payload.id).sort()).toEqual([3, 4, 5, 6]);
});

test('a locked table holds up neither the look nor the status', async () => {
  const it = await captured();
  await it.run({ sql: 'alter table things disable trigger user; delete from things' });
  const holder = await it.owner.begin();
  await holder.query('lock table things');
  await it.look();
  expect((await it.state()).problem).toMatch(/off or gone.*lock timeout/);
  await holder.query('commit');
  await it.look();
  await it.expectEqual();
  await it.expectAtRest();
});

test('a wide table, whose facts are stored out of line, is looked after like any other', async () => {
  const columns = range(200).map(() => `add "${crypto.randomUUID()}" integer[]`);
  const it = await captured({ table: `${THINGS}; alter table things ${columns}` });
  // The server may choose these plans by itself. With them, PostgreSQL 18 frees a toasted field that is in use.
  const session = await it.root.begin();
  await session.query(`set local plan_cache_mode = force_generic_plan;
    alter function outbox.capture_facts set plan_cache_mode = force_custom_plan`);
  expect((await session.query('select outbox.look_at_captures()')).rows).toEqual([]);
  await session.query('rollback');

  await it.run({ sql: 'alter table things add size integer default 5' });
  await it.look();
  expect(await it.events()).toHaveLength(6);
  await it.expectAtRest();
});

test('a running relay catches up by itself, and reports what it cannot', async () => {
  const it = await captured();
  const [db, sink] = [{ url: urlOf('relay') }, recorder()];
  const destinations = { main: { sink, from: 'now' } };
  const relay = await runRelay(db, destinations, { pollMs: 1 });
  defer(() => adminOf(it.owner).removeDestination({ destination: 'main' }));
  defer(() => relay.stop());
  await it.run({ sql: 'alter table things add size integer default 5' });
  await eventually(() => expect(sink.received).toHaveLength(6));
  await eventually(async () =>
    expect(await scrape(relay)).toMatchObject({
      'capture_stuck{table=public.things}': 0,
      'capture_catching_up{table=public.things}': 0,
    }),
  );

  await it.run({ sql: 'drop table things' });
  const problem = expect.stringMatching(/^The table public.things has been dropped/);
  await eventually(() => expect(relay.logs).toContainEqual(expect.objectContaining({ problem })));
  const admin = adminOf(db, destinations);
  expect(await scrape(relay)).toMatchObject({ 'capture_stuck{table=public.things}': 1 });
  expect((await admin.overview()).captures).toEqual([
    { table: 'public.things', catchingUp: false, problem },
  ]);
  expect((await admin.doctor()).findings).toContainEqual({
    check: 'captures',
    cause: problem,
    remedy: expect.stringContaining('ferrybox capture remove'),
  });
  expect(await it.remove()).toBe(true);
  expect(await admin.captures()).toEqual([]);
});

describe('an excluded value stays out', () => {
  test.each(Object.entries(DISGUISES))('through %s, remove and add', async (_, sql) => {
    const it = await captured({ id: sql.includes('to no') ? 'no' : 'id' });
    await it.remove();
    await it.run({ sql });
    expect(await it.add()).toMatchObject({ excluded: ['hidden', 'secret'] });
    await it.expectEqual();
  });

  test('through remove, a copy in its place and add, until it is let in', async () => {
    const it = await captured();
    await it.remove();
    await it.run({ sql: `drop table things; ${THINGS}; ${ROWS}` });
    expect(await it.add()).toMatchObject({ excluded: ['secret'] });
    await it.run({ sql: `update things set secret = 'open'` });
    await it.expectEqual();
    expect(await it.add({ include: ['secret'] })).toMatchObject({ excluded: [], appended: 6 });
    await it.run({ sql: 'alter table things add size integer; update things set n = 0' });
    expect((await it.events()).map(({ payload }) => payload.secret)).toEqual(
      Array(12).fill('open'),
    );
  });

  test('of a generated column that reads it, even once that is an ordinary one', async () => {
    const it = await captured();
    await it.run({
      sql: [DISGUISES['a generated column that copies it'], 'update things set n = 0'],
    });
    await it.look();
    await it.run({
      sql: 'alter table things alter hidden drop expression; update things set n = 1',
    });
    await it.expectEqual();
  });

  test.each(
    casesOf({
      'is added': { sql: DISGUISES['a generated column that copies it'] },
      'comes to read it': {
        version: 17,
        table: `${THINGS}; alter table things add hidden text generated always as (null::text) stored`,
        sql: 'alter table things alter hidden set expression as (secret)',
      },
      'comes to read it in one partition': {
        version: 17,
        table: `${PARTED}; alter table things add hidden text generated always as (null::text) stored`,
        sql: 'alter table high alter hidden set expression as (secret)',
      },
    }),
  )("of a generated column that %s after a writer's snapshot", async (_, one) => {
    const it = await captured(one);
    const writer = await it.owner.begin('isolation level repeatable read');
    await writer.query('select');
    await it.run(one);
    const insert = `insert into things (id, secret) values (7, 'hush')`;
    await expect(writer.query(insert)).rejects.toMatchObject({ code: '40001' });
    await writer.query(`rollback; begin isolation level repeatable read; ${insert}; commit`);
    await it.look();
    await it.expectEqual();
  });

  test('without failing a writer whose snapshot is older than an empty column', async () => {
    const it = await captured();
    const writer = await it.owner.begin('isolation level repeatable read');
    await writer.query('select');
    await it.run({ sql: 'alter table things add size integer' });
    await writer.query(`insert into things (id, secret) values (7, 'hush'); commit`);
    await it.expectEqual();
  });

  test('when a role without rights in the outbox alters the column', async () => {
    const it = await captured();
    await it.root.rows(`alter table things owner to other; grant all on things to owner;
      grant all on schema public to other; set local role other;
      ${DISGUISES['a rename and a new type']}; update things set n = 0`);
    await it.look();
    await it.expectEqual();
    expect(await it.state()).toMatchObject({ active: true, excluded: ['hidden', 'secret'] });
  });
});

describeWith(CLUSTER_PROGRAMS, 'after a dump and a restore', () => {
  async function restored(it) {
    await it.root.rows('create database restored owner owner');
    defer(() => it.root.rows('drop database restored with (force)'));
    await dumpAndRestore(urlOf(''), urlOf('', 'restored'));
    return it.on('restored');
  }

  test('a renamed secret stays out, no other column goes with it, and no row is appended again', async () => {
    const original = await captured();
    await original.run({ sql: DISGUISES['a rename, and a new column with the old name'] });
    const it = await restored(original);
    await it.run({ sql: `insert into things (id, hidden, name) values (7, 'hush', 'a')` });
    expect(await it.events()).toMatchObject([{ payload: { id: 7, name: 'a', n: null } }]);
    await it.look();
    expect(await it.events()).toEqual([]);
    await it.expectAtRest();
  });

  test('a secret stays out under the name of another column, and what was missed is caught up', async () => {
    const original = await captured({ id: 'no', without: ['name'] });
    await original.run({
      sql: `alter table things drop name; alter table things rename secret to name; alter table things rename id to no;
        alter table things disable trigger user; delete from things where no < 3; alter table things enable trigger user`,
    });
    const it = await restored(original);
    await it.run({ sql: `insert into things (no, name) values (7, 'hush')` });
    await it.look();
    await it.expectEqual();
    await it.expectAtRest();
  });

  test('a secret that nothing marks keeps out every column that it could be', async () => {
    const original = await captured();
    const markers = await original.root.column('select stxname from pg_statistic_ext');
    await original.run({
      sql: [...markers.map((name) => `drop statistics outbox.${name}`), DISGUISES['a rename']],
    });
    const it = await restored(original);
    await it.run({ sql: `insert into things values (7, 'hush', 'a', 7)` });
    await it.look();
    expect((await it.events()).map(({ payload }) => payload)).toEqual([{ id: 7, n: 7 }]);
    expect((await it.state()).problem).toContain('"secret" was left out');
    await it.add({ exclude: ['hidden'] });
    await it.expectEqual();
  });
});

test('the rows of a table that was unlogged in a crash get tombstones', async () => {
  const before = await captured();
  await before.run({ sql: 'alter table things set unlogged' });
  await before.look();
  await server.stop('crash');
  await server.start();
  const it = before.on('shop');
  await it.owner.rows('select outbox.open_term()');
  await it.look();
  expect(await it.events()).toHaveLength(6);
  await it.expectEqual();
});

describeWith({ pg_upgrade: PG_UPGRADE }, 'after pg_upgrade', () => {
  test('a renamed secret stays out, and no row is appended again', async () => {
    const before = await captured();
    await before.run({ sql: DISGUISES['a rename'] });
    const newHome = folder();
    const fresh = new LocalPostgres(newHome, { fsync: 'off' });
    await fresh.start();
    await Promise.all([fresh.stop(), server.stop()]);
    upgradeInPlace(home, newHome);
    await server.start();

    const it = before.on('shop');
    await it.run({ sql: 'update things set n = 0 where id = 1' });
    await it.look();
    expect(await it.events()).toHaveLength(1);
    await it.expectEqual();
    await it.expectAtRest();
  }, 180_000);
});
