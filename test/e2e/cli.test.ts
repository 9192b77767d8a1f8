import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { transformSync } from 'esbuild';
import { migrationSql } from 'ferrybox';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { get, receiver } from '../support/http.js';
import { built, cli, folder, relayProcess, ROOT, spawnRelay } from '../support/processes.js';
import { withRoles } from '../support/roles.js';

const http = { port: 0, host: '127.0.0.1' };

test('migrate, then relay, deliver from a JSON file; SIGTERM ends it with 0', async () => {
  const [db, store] = [await emptyDatabase(), await emptyDatabase()];
  const config = {
    http,
    destinations: {
      audit: { sink: 'postgres', url: { env: 'REPORTS' }, table: 'events', mode: 'log' },
    },
  };
  // What Kubernetes injects for a service named ferrybox.
  const env = {
    DATABASE_URL: db.url,
    FERRYBOX_PORT: 'tcp://10.0.0.1:80',
    FERRYBOX_SERVICE_HOST: '10.0.0.1',
  };
  const migrate = () =>
    cli(['migrate', '--config', 'my.json'], { cwd: folder({ 'my.json': config }), env }).exited;

  expect(await migrate()).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^Applied 001_tables.*\nDestination "audit": added.\n$/),
  });
  expect(await migrate()).toMatchObject({
    code: 0,
    stdout: 'The schema is up to date.\nDestination "audit": unchanged.\n',
  });
  await db.append('a');
  const relay = await relayProcess(config, { ...env, REPORTS: store.url });
  await db.drained();
  expect(await store.count('events')).toBe(1);

  expect(await get(`${relay.origin}/health/live`)).toMatchObject({ status: 200 });
  expect(await get(`${relay.origin}/health/ready?x`)).toEqual({
    status: 200,
    body: { status: 'ok', details: { source: { status: 'up' }, relay: { status: 'up' } } },
  });
  expect(await get(`${relay.origin}/other`)).toMatchObject({
    status: 404,
    body: { title: 'Not Found' },
  });

  relay.kill('SIGTERM');
  const { code, stdout, stderr } = await relay.exited;
  expect([code, stderr]).toEqual([0, '']);
  expect(
    stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line)),
  ).toMatchObject([
    { level: 'info', msg: 'relay started', destinations: ['audit'] },
    { level: 'info', msg: 'relay stopped' },
  ]);
});

const JSON_TEXT = '{\r\n  "schema": "mine"\r\n}\r\n';

// As tsc writes it.
const compiled = (body) => `Object.defineProperty(exports, '__esModule', { value: true }); ${body}`;
const DEFAULT_EXPORT = `export const other = 1; export default { schema: 'mine' };`;

test.each([
  ['ferrybox.config.js', compiled(`exports.default = { schema: 'mine' };`)],
  ['ferrybox.config.cjs', transformSync(DEFAULT_EXPORT, { format: 'cjs' }).code],
  ['ferrybox.config.ts', `const schema: string = 'mine'; export default { schema };`],
  ['src/ferrybox.config.ts', `const schema: string = 'mine'; export default { schema };`],
  ['ferrybox.config.js', `module.exports = { schema: 'mine' };`],
  ['ferrybox.config.mjs', `export default { schema: await Promise.resolve('mine') };`],
  ['ferrybox.config.json', `\ufeff${JSON_TEXT}`],
  ['ferrybox.config.json', Buffer.from(`\ufeff${JSON_TEXT}`, 'utf16le')],
])('migrate --print finds %s and needs no database (%#)', async (name, content) => {
  const { code, stdout } = await cli(['migrate', '--print'], { cwd: folder({ [name]: content }) })
    .exited;
  expect([code, stdout]).toEqual([0, `${migrationSql({ schema: 'mine' })}\n`]);
});

test('a file in the working directory wins over one in src/, which init does not hide', async () => {
  const inSource = { 'src/ferrybox.config.json': { schema: 'other' } };
  const both = folder({ ...inSource, 'ferrybox.config.json': { schema: 'mine' } });
  const { stdout } = await cli(['migrate', '--print'], { cwd: both }).exited;
  expect(stdout).toBe(`${migrationSql({ schema: 'mine' })}\n`);
  expect(await cli(['init'], { cwd: folder(inSource) }).exited).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('there is already a src/ferrybox.config.json'),
  });
});

test('migrate warns about a registered destination that the configuration lacks', async () => {
  const db = await outboxDatabase();
  const run = (config, ...args) =>
    cli(args, {
      cwd: folder(config && { 'ferrybox.config.json': config }),
      env: { DATABASE_URL: db.url },
    }).exited;
  const kept = { sink: 'webhook', url: 'http://127.0.0.1:1' };
  const both = { destinations: { kept, old: kept } };
  expect(await run(both, 'migrate')).toMatchObject({ code: 0, stderr: '' });

  const destinations = { kept };
  const [one, several, none] = [
    await run({ destinations }, 'migrate'),
    await run({ destinations, outboxes: { eu: { schema: 'outbox' } } }, 'migrate'),
    await run(undefined, 'migrate'),
  ];
  expect(one).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(
      /^Warning: the destination "old" .* pile up .*"ferrybox destinations remove old"\.\n$/,
    ),
  });
  expect(several.stdout).toContain('"ferrybox destinations remove old --outbox eu"');
  expect(none).toMatchObject({ code: 0, stderr: '' });

  await run({ destinations }, 'destinations', 'remove', 'old', '--yes');
  expect(await run({ destinations }, 'migrate')).toMatchObject({ code: 0, stderr: '' });
});

test('a re-drive that spares a side effect names the flags that are missing', async () => {
  const db = await outboxDatabase();
  const mail = { sink: 'webhook', url: 'http://127.0.0.1:1', types: ['mail'] };
  const config = { destinations: { mail: { ...mail, sideEffect: true, from: 'now' } } };
  const place = { cwd: folder({ 'ferrybox.config.json': config }), env: { DATABASE_URL: db.url } };
  const run = async (...args) => (await cli(args, place).exited).stdout;
  await run('migrate');
  await db.rows(`select outbox.append('mail', 'a', '{}')`);
  await db.rows('update outbox.event_deliveries set processed = true');

  expect(await run('redrive', '--all')).toMatch(
    /Spared 1 delivery\. .*\n.* add --destination <name> and --force\.\n/,
  );
  expect(await run('redrive', '--destination', 'mail')).toContain('again, add --force.');
  expect(await run('redrive', '--destination', 'mail', '--force', '--yes')).toBe(
    'Reset 1 delivery.\n',
  );
});

test.each([
  [['migrate'], {}, 'database reads the environment variable "DATABASE_URL", which is not set'],
  [['relay'], {}, 'a relay needs destinations'],
  [['migrate', '--config', 'no.json'], {}, 'there is no file "no.json"'],
  [['migrate', '--config', 'a.yaml'], { 'a.yaml': '' }, 'must end in .ts, .js, .mjs, .cjs, .json'],
  [
    ['migrate'],
    { 'ferrybox.config.json': {}, 'ferrybox.config.js': '' },
    'Choose one with --config',
  ],
  [
    ['migrate'],
    { 'ferrybox.config.json': '{\n  "database": "postgres://a:hunter2@b",\n}' },
    'not valid JSON at line 3, column 1',
  ],
  [['migrate', '--config', 'A.JSON'], { 'A.JSON': '\n' }, '"A.JSON" is empty'],
  [['migrate'], { 'ferrybox.config.json': '[]' }, 'must hold an object of options'],
  [['migrate'], { 'ferrybox.config.mjs': 'export const schema = "a";' }, 'as its default export'],
  [
    ['migrate'],
    { 'ferrybox.config.js': compiled('exports.options = {};') },
    'as its default export',
  ],
  [
    ['migrate'],
    { 'ferrybox.config.mjs': 'throw new Error("no vault")' },
    'could not be loaded: no vault',
  ],
  [['migrate', '--after', 'x'], {}, 'Give a whole number'],
  [['migrate', '--print', '--after', '999'], {}, 'after must be a version from 0 to'],
  [['migrat'], {}, 'Did you mean migrate?'],
])('bad input exits with 2 and says why: %j (%#)', async (args, files, message) => {
  const { code, stderr } = await cli(args, { cwd: folder(files) }).exited;
  expect({ code, stderr }).toEqual({ code: 2, stderr: expect.stringContaining(message) });
  expect(stderr).not.toMatch(/hunter2|\n +at /);
});

test('a wrong option, a missing variable or a port in use writes nothing', async () => {
  const [db, taken] = [await outboxDatabase(), await receiver()];
  const good = { sink: 'webhook', url: taken.url };
  for (const [config, message] of [
    [
      { destinations: { good, bad: { ...good, retries: 3 } } },
      'destinations.bad: unknown option "retries"',
    ],
    [
      { destinations: { good, bad: { ...good, secret: { env: 'UNSET' } } } },
      'destinations.bad.secret reads the environment variable "UNSET"',
    ],
    [
      { destinations: { good }, http: { ...http, port: taken.port } },
      `http.port ${taken.port} is in use`,
    ],
  ] as any) {
    expect(await spawnRelay({ database: db.url, ...config }).exited).toMatchObject({
      code: 2,
      stderr: expect.stringContaining(message),
    });
  }
  expect(await db.count('outbox.destinations')).toBe(0);
});

test('a database that is down or missing exits with 3, and keeps the password to itself', async () => {
  const down = `postgres://app:hunter2@127.0.0.1:${await freePort()}/shop`;
  const { code, stderr } = await cli(['migrate'], { cwd: folder(), env: { DATABASE_URL: down } })
    .exited;
  expect({ code, stderr }).toEqual({
    code: 3,
    stderr: expect.stringMatching(/ECONNREFUSED.*Check "database" or DATABASE_URL/),
  });
  expect(stderr).not.toContain('hunter2');

  const db = await emptyDatabase();
  const missing = db.url.replace(db.name, 'no_such_database');
  expect(await spawnRelay({ database: missing }).exited).toMatchObject({
    code: 3,
    stderr: expect.stringContaining('"no_such_database" does not exist'),
  });
});

test.each(['ferrybox.config.json', 'ferrybox.config.ts'])('init leaves %s alone', async (name) => {
  const cwd = folder({ [name]: 'mine' });
  expect(await cli(['init'], { cwd }).exited).toMatchObject({
    code: 2,
    stderr: expect.stringContaining(`there is already a ${name}`),
  });
  expect([readdirSync(cwd), readFileSync(join(cwd, name), 'utf8')]).toEqual([[name], 'mine']);
});

test('a hook and contracts that were compiled to CommonJS load', async () => {
  const db = await outboxDatabase();
  await db.append('a', { secret: 'hunter2' });
  const cwd = folder({
    'redact.js': compiled('exports.default = (event) => ({ ...event, payload: "hidden" });'),
    'events.js': compiled(`
      const { defineEvent } = require(${JSON.stringify(built('cjs/libs/ferrybox/src/index.js'))});
      const { z } = require(${JSON.stringify(join(ROOT, 'node_modules/zod/index.cjs'))});
      exports.Named = defineEvent({ type: 'named', schema: z.int() });
      exports.default = { orders: [defineEvent({ type: 'listed', schema: z.int() })] };`),
  });
  const run = (...args) => cli(args, { cwd, env: { DATABASE_URL: db.url } }).exited;

  expect(await run('export', '--redact', 'redact.js')).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('"hidden"'),
  });
  expect(await run('contracts', 'snapshot', '--contracts', 'events.js')).toMatchObject({ code: 0 });
  expect(readFileSync(join(cwd, 'ferrybox.contracts.json'), 'utf8')).toMatch(/"listed"[^]*"named"/);
});

test('what init writes exposes no payload to a role that is given every new table', async () => {
  const { db, names, urls } = await withRoles(['anon']);
  await db.rows(`
    grant create on schema public to ${names.owner};
    alter default privileges for role ${names.owner} in schema public grant all on tables to ${names.anon};
    alter default privileges for role ${names.owner} grant select on tables to public;
    alter default privileges for role ${names.owner} grant usage on schemas to public`);
  const options = { cwd: folder(), env: { DATABASE_URL: urls.owner } };
  for (const command of ['init', 'migrate'])
    expect(await cli([command], options).exited).toMatchObject({ code: 0 });
  await db.append('a');
  cli(['relay'], options);
  await db.drained();

  expect(await db.count('ferrybox_log')).toBe(1);
  expect(
    await db.column(
      `select oid::regclass::text from pg_class
       where relowner = $2::regrole and relkind in ('r', 'p', 'v') and has_schema_privilege($1, relnamespace, 'usage')
         and has_table_privilege($1, oid, 'select, insert, update, delete, truncate')`,
      [names.anon, names.owner],
    ),
  ).toEqual([]);
});
