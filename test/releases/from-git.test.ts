import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { programs as mongodbPrograms, startMongodb } from '../sinks/servers/mongodb.js';
import { programs as mariadbPrograms, mysqlPrograms, startMysql } from '../sinks/servers/mysql.js';
import { programs as redisPrograms, startRedis } from '../sinks/servers/redis.js';
import { defer } from '../support/cleanup.js';
import { emptyDatabase } from '../support/database.js';
import { folder, node, ROOT, start } from '../support/processes.js';
import { describeWith } from '../support/programs.js';
import { eventually } from '../support/wait.js';

const COMMIT = 'fcc60789741c6354b8e57e61c39c96f76ce36928';
const PATIENCE_MS = 120_000;

const needs = {
  [`the commit ${COMMIT} (run "git fetch --unshallow")`]:
    spawnSync('git', ['cat-file', '-e', COMMIT], { cwd: ROOT }).status === 0,
  ...mongodbPrograms,
  ...mariadbPrograms,
  ...mysqlPrograms,
  ...redisPrograms,
};

async function succeeds(program) {
  const { code, stdout, stderr } = await program.exited;
  if (code !== 0) throw new Error(`Exited with ${code}:\n${stdout}${stderr}`);
  return stdout;
}

/** Compiles 0.1.0 as its own build does. It runs on today's node_modules. */
async function buildRelease() {
  const cwd = folder();
  await succeeds(start('git', ['archive', '--output', join(cwd, 'source.tar'), COMMIT]));
  await succeeds(start('tar', ['-xf', 'source.tar'], { cwd }));
  symlinkSync(join(ROOT, 'node_modules'), join(cwd, 'node_modules'));
  const tsc = ['node_modules/typescript/bin/tsc', '-p', 'tsconfig.build.json', '--noCheck'];
  await succeeds(node(tsc, { cwd }));
  return cwd;
}

/** The application in `shop/`, with one release as its `ferrybox`. */
function install(release, env) {
  const cwd = folder();
  cpSync(join(ROOT, 'test/releases/shop'), cwd, { recursive: true });
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(release, join(cwd, 'node_modules/ferrybox'));
  for (const name of ['pg', 'zod']) {
    symlinkSync(join(ROOT, 'node_modules', name), join(cwd, 'node_modules', name));
  }
  const run = (...args) => node(args, { cwd, env });
  const main = join(release, 'dist/apps/cli/src/main.js');
  return {
    run,
    ferrybox: (...args) => succeeds(run(main, ...args)),
    async deploy() {
      const receiver = run('receiver.mjs');
      await receiver.printed('listening');
      const relay = run(main, 'relay');
      await relay.printed('relay started');
      return {
        relay,
        async stop() {
          for (const program of [relay, receiver]) {
            program.kill('SIGTERM');
            await program.exited;
          }
        },
      };
    },
  };
}

async function started(starting) {
  const server = await starting;
  defer(() => server.remove());
  return server;
}

/** Every log and mirror that 0.1.0 has. Each gives its content as text, and can damage customer 1. */
async function storesOn(reports, redis) {
  const mirror = { mode: 'mirror', types: ['saved'] };
  const columns = {
    id: 'payload.id',
    name: 'payload.name',
    price: 'payload.price',
    at: 'payload.at',
  };
  const stores: Record<string, any> = {};

  const sqlServers = [
    ['postgres', 'postgres', reports, 'timestamp'],
    ['mariadb', 'mysql', await started(startMysql('MariaDB')), 'varchar(30)'],
    ['mysql', 'mysql', await started(startMysql('MySQL')), 'varchar(30)'],
  ];
  for (const [name, sink, { url, rows }, time] of sqlServers) {
    await rows(`create table mapped (id int primary key, name text, price numeric(8, 2), at ${time})
      ${sink === 'mysql' ? 'engine InnoDB charset utf8mb4' : ''}`);
    const tables = { log: {}, mirror, mapped: { ...mirror, columns } };
    for (const [table, options] of Object.entries(tables)) {
      const change =
        table === 'mapped'
          ? `name = '' where id = 1`
          : `payload = '{}' where ${table}.key = 'customer/1'`;
      stores[`${name}_${table}`] = {
        options: { sink, url, table, ...options },
        read: () => rows(`select * from ${table}`),
        damage: () => rows(`update ${table} set ${change}`),
      };
    }
  }

  const { url, withDb } = await started(startMongodb());
  for (const [collection, options] of Object.entries({ log: {}, mirror })) {
    const stored = (work) =>
      withDb((db) => work(db.collection(collection === 'log' ? 'log' : 'mirror_versions')));
    stores[`mongodb_${collection}`] = {
      options: { sink: 'mongodb', url, collection, ...options },
      read: () => stored((all) => all.distinct('payload.name')),
      damage: () =>
        stored((all) =>
          all.updateMany(
            { [collection === 'log' ? 'key' : '_id']: 'customer/1' },
            { $set: { payload: {} } },
          ),
        ),
    };
  }

  const hashes = await redis.place('mirror');
  stores.redis_mirror = {
    options: { sink: 'redis', ...hashes.options, ...mirror },
    read: hashes.read,
    damage: () => redis.command('HSET', `${hashes.options.prefix}customer/1`, 'payload', '{}'),
  };
  return stores;
}

describeWith(needs, 'the real 0.1.0', () => {
  test('is upgraded under live writers, with data in every kind of store', async () => {
    const building = buildRelease();
    building.catch(() => {});
    const [db, reports] = [await emptyDatabase(), await emptyDatabase()];
    await db.rows('create table written (id uuid)');
    await reports.rows('create table billed (id uuid)');
    const redis = await started(startRedis());
    const stream = await redis.place('stream');
    const stores = await storesOn(reports, redis);
    const env = {
      DATABASE_URL: db.url,
      REPORTS_URL: reports.url,
      SECRET: `whsec_${Buffer.alloc(32, 7).toString('base64')}`,
      INBOX_PORT: String(await freePort()),
      MAILBOX: join(folder({ mailbox: '' }), 'mailbox'),
      STORES: JSON.stringify({
        ...Object.fromEntries(Object.entries(stores).map(([name, { options }]) => [name, options])),
        stream: { sink: 'redis', ...stream.options, types: ['saved'] },
      }),
    };
    const [old, today] = [
      install(await building, { ...env, BOUNCES: 'customer/3' }),
      install(ROOT, env),
    ];

    const mailed = () => readFileSync(env.MAILBOX, 'utf8').split('\n').filter(Boolean);
    const flags = () =>
      db.rows(`select e.id, d.* from outbox.deliveries d join outbox.events e on e.seq = d.event_seq
        where d.processed order by destination, event_seq`);
    /** Waits for more writes, and for every destination to confirm one of them. */
    async function flows({ delivered = true } = {}) {
      const before = await db.count('written');
      const last = await db.value('select coalesce(max(seq), 0) from outbox.events');
      await eventually(async () => {
        expect(writer.stderr).toBe('');
        expect(await db.count('written')).toBeGreaterThan(before + 60);
        if (!delivered) return;
        const behind = await db.column(
          `select name from outbox.destinations where name not in
           (select destination from outbox.deliveries where processed and event_seq > $1)`,
          [last],
        );
        expect(behind).toEqual([]);
      }, PATIENCE_MS);
    }
    const holding = async (text) => {
      const names = [];
      for (const [name, { read }] of Object.entries(stores)) {
        if (JSON.stringify(await read()).includes(text)) names.push(name);
      }
      return names;
    };
    async function verified() {
      await db.drained(undefined, PATIENCE_MS);
      for (const name of Object.keys(stores)) {
        const report = JSON.parse(await today.ferrybox('verify', name, '--json'));
        expect(report).toMatchObject({ destination: name, matches: true, missing: 0, altered: 0 });
      }
    }
    async function tookEffectOnce() {
      const written = await db.column('select id from written order by id');
      const ids = (table) => `select id from ${table} order by id`;
      expect(await db.column(ids('applied'))).toEqual(written);
      expect(await reports.column(ids('applied'))).toEqual(written);
      expect(await reports.column(ids('billed'))).toEqual(written);
      expect(
        await db.column(
          `select (payload->>'of')::uuid from outbox.events where type = 'counted' order by 1`,
        ),
      ).toEqual(written);
      return written;
    }

    // On 0.1.0, one mail fails, and one event is pruned that the logs keep.
    await old.ferrybox('migrate');
    const before = await old.deploy();
    const writer = old.run('writer.mjs');
    await flows();
    await eventually(async () => {
      await old.ferrybox(
        'prune',
        '--key',
        'customer/2',
        '--older-than',
        '1s',
        '--compact',
        '--yes',
      );
      expect(await db.count(`outbox.events where key = 'customer/2'`)).toBe(1);
    }, PATIENCE_MS);
    await flows();

    // The changelog's steps: migrate, and then deploy.
    await today.ferrybox('migrate');
    const confirmed = await flags();
    await flows({ delivered: false });
    await before.stop();
    const after = await today.deploy();
    await flows();
    writer.kill('SIGTERM');
    await succeeds(writer);
    expect(
      await db.column(`select key from outbox.event_deliveries where state = 'failed'`),
    ).toEqual(['customer/3']);
    await today.ferrybox('redrive', '--state', 'failed', '--yes');
    await db.drained(undefined, PATIENCE_MS);
    const upgraded = new Map((await flags()).map((flag) => [flag.destination + flag.id, flag]));

    // The changelog's step for a column without a time zone.
    const times = () => reports.column('select distinct at::text from mapped order by 1');
    expect(await times()).toEqual(['2026-01-31 10:00:00', '2026-01-31 12:00:00']);
    await expect(today.ferrybox('verify', 'postgres_mapped', '--repair')).rejects.toThrow(
      'Re-drove 3 events',
    );
    await verified();
    expect(await times()).toEqual(['2026-01-31 10:00:00']);
    await today.ferrybox('status', '--check');
    await today.ferrybox('doctor', '--skip', 'settings', 'transactions', 'vacuum');

    // A refill or a rebuild would have reset flags that 0.1.0 had set.
    expect(confirmed.map(({ destination, id }) => upgraded.get(destination + id))).toEqual(
      confirmed,
    );
    const written = await tookEffectOnce();
    const streamed = (await stream.read()).map(({ id }) => id);
    for (const [name, sent] of Object.entries({ mail: mailed(), stream: streamed })) {
      expect([...new Set(sent)].sort()).toEqual(written);
      // Only a call that was under way at the migration may be made again.
      const done = new Set(
        confirmed.filter((flag) => flag.destination === name).map(({ id }) => id),
      );
      const repeats = sent.filter((id, index) => sent.indexOf(id) !== index);
      expect(done.size).toBeGreaterThan(0);
      expect(repeats.filter((id) => done.has(id))).toEqual([]);
    }

    // A re-drive mends what 0.1.0 stored, and repeats no effect.
    const mails = mailed();
    for (const { damage } of Object.values(stores)) await damage();
    expect(await holding('Zoë 1')).toEqual([]);
    await today.ferrybox('redrive', '--all', '--yes');
    await db.drained(undefined, PATIENCE_MS);
    expect(await holding('Zoë 1')).toEqual(Object.keys(stores));
    expect(await holding('Zoë 4')).toEqual(Object.keys(stores).filter((name) => /log$/.test(name)));
    expect(await stream.read()).toHaveLength(
      streamed.length + (await db.count(`outbox.events where type = 'saved'`)),
    );

    expect(await holding('Zoë 2')).toEqual(Object.keys(stores));
    await today.ferrybox('erase', 'customer/2', '--yes', '--wait', '2m');
    expect(await holding('Zoë 2')).toEqual([]);
    await verified();
    await tookEffectOnce();
    expect(mailed()).toEqual(mails);
    // On a busy machine a batch can time out, and is then retried.
    const complaints = after.relay.stdout.match(/^.*"level":"(warn|error)".*$/gm) ?? [];
    expect(complaints.filter((line) => !line.includes('did not answer within'))).toEqual([]);
  }, 600_000);
});
