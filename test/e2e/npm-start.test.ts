import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, realpathSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { client } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { emptyDatabase } from '../support/database.js';
import { blocksOf } from '../support/docs.js';
import { receiver } from '../support/http.js';
import { built, folder, node, ROOT, start } from '../support/processes.js';
import { eventually } from '../support/wait.js';

let env;
beforeEach(async () => {
  const state = folder();
  env = {
    FERRYBOX_DEV_DIR: state,
    PORT: String(await freePort()),
    WORKER_PORT: String(await freePort()),
  };
  // Under root the server's data is outside the folder, behind a link.
  defer(
    () =>
      existsSync(join(state, 'postgres')) &&
      rmSync(realpathSync(join(state, 'postgres')), { recursive: true }),
  );
});

/** What `npm start` runs once it has built, which it must not do again while other tests run. */
function launch(more = {}) {
  const shop = node([built('apps/example/dev/src/start.js')], { env: { ...env, ...more } });
  defer(async () => (shop.kill('SIGINT'), shop.exited));
  return shop;
}

async function running(more = {}) {
  const shop = launch(more);
  await shop.printed('The shop is running');
  return shop;
}

const shell = async (command) => (await start('sh', ['-c', command], { env }).exited).stdout;

function processTable() {
  return execFileSync('ps', ['-A', '-o', 'pid=,ppid=,stat='], { encoding: 'utf8' })
    .trim()
    .split('\n')
    .map((line) => line.trim().split(/\s+/))
    .filter(([, , state]) => !state.startsWith('Z'));
}
const childrenOf = (pid) =>
  processTable()
    .filter(([, parent]) => Number(parent) === pid)
    .map(([child]) => child);
const stillRunning = (pids) => processTable().filter(([pid]) => pids.includes(pid));

const linesIn = (text) =>
  text
    .replace(/\\\n\s*/g, '')
    .split('\n')
    .map((line) => line.trim());

/** Every command from the shop's section on. Those before it are for the reader's own application. */
function commandsOfReadme() {
  const readme = readFileSync(join(ROOT, 'README.md'), 'utf8');
  const rest = readme.slice(readme.indexOf('## The example shop'));
  return blocksOf('README.md')
    .filter(({ language, code }) => language === 'sh' && rest.includes(code))
    .flatMap(({ code }) => linesIn(code.replaceAll(':3000', `:${env.PORT}`)))
    .filter((line) => line !== '' && !line.startsWith('#'));
}

test('every command of the README runs against the shop; Ctrl-C leaves no process; the data survives', async () => {
  const shop = await running();
  const commands = commandsOfReadme();
  const printed = linesIn(shop.stdout).filter((line) => /^(curl|npm run)/.test(line));
  expect(commands.slice(0, 9)).toEqual(printed);

  const [customer, order, look, empty, reset, , search, revenue, ...operations] = commands;
  const arrived = () =>
    eventually(async () =>
      expect(await shell(look)).toMatch(/customer.registered[^]*order.placed[^]*\(2 rows\)/),
    );
  expect(JSON.parse(await shell(customer))).toMatchObject({ name: 'Ada' });
  expect(JSON.parse(await shell(order))).toMatchObject({ total: 900 });
  await arrived();
  await shop.printed('partner: received order.placed');
  await shop.printed('mailbox: received a mail for ada@example.com');
  await eventually(async () =>
    expect(
      await shell('npm run -s sql "select destination from outbox.deliveries where not processed"'),
    ).toContain('(0 rows)'),
  );
  await shell(empty);
  expect(await shell(look)).toContain('(1 row)');
  expect(await shell(reset)).toMatch(/NOTICE: Spared 2 .*\nUPDATE 8/);
  await arrived();
  expect(JSON.parse(await shell(search))).toMatchObject([{ customerName: 'Ada', skus: 'tea' }]);
  expect(JSON.parse(await shell(revenue))).toMatchObject([{ orders: 1, total: 900 }]);

  const outputs = [];
  for (const command of [...operations, 'npm run -s ferrybox -- status --check']) {
    const { code, stdout, stderr } = await start('sh', ['-c', command], { env }).exited;
    expect({ command, code, stderr }).toMatchObject({ command, code: 0 });
    outputs.push(stdout);
  }
  expect(outputs).toEqual(
    [/audit +delivered/, /Reset 3 /, /matches the outbox/, /3 imported/, /customers/, /audit/].map(
      (text) => expect.stringMatching(text),
    ),
  );

  const [, base, token] = /Console +(\S+)\/#token=(\w+)/.exec(shop.stdout);
  expect(await (await fetch(`${base}/`)).text()).toContain('<title>');
  expect((await client(base, token).get('status')).body).toHaveLength(9);
  expect((await client(base).get('status')).status).toBe(401);
  const metrics = await fetch(/Metrics +(\S+)/.exec(shop.stdout)[1]);
  expect(await metrics.text()).toContain('ferrybox_delivered_total{destination="mail"} 1\n');

  expect(await launch().exited).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('already running from this folder'),
  });
  const children = childrenOf(shop.pid);
  expect(children).toHaveLength(3);
  shop.kill('SIGINT');
  expect(await shop.exited).toMatchObject({ code: 0, stderr: '' });
  expect(stillRunning(children)).toEqual([]);

  expect(await start('sh', ['-c', operations[0]], { env }).exited).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('The shop is not running'),
  });

  await running();
  expect(await shell(look)).toContain('order.placed');
}, 120_000);

test('it runs on the PostgreSQL that npm brought, and starts again after being killed outright', async () => {
  const more = { FERRYBOX_POSTGRES_BIN: 'npm' };
  const shop = await running(more);
  await shell('npm run -s sql "create table kept ()"');
  const children = childrenOf(shop.pid);
  shop.kill('SIGKILL');
  await shop.exited;

  await running(more);
  expect(stillRunning(children)).toEqual([]);
  expect(await shell('npm run -s sql "select from kept; select version()"')).toContain(
    'PostgreSQL 18',
  );
}, 120_000);

test('with DATABASE_URL it starts no server of its own', async () => {
  const db = await emptyDatabase();
  const shop = await running({ DATABASE_URL: db.url });
  expect(childrenOf(shop.pid)).toHaveLength(2);
  expect(await db.count('outbox.destinations')).toBe(9);
});

test.each(['PORT', 'WORKER_PORT'])(
  'a %s in use gets a message that says what to do',
  async (variable) => {
    const { port } = await receiver();
    const { code, stderr } = await launch({ [variable]: String(port) }).exited;
    expect({ code, stderr }).toEqual({
      code: 1,
      stderr: expect.stringMatching(
        new RegExp(`^Port ${port} is in use.* ${variable}=\\d+ npm start\n$`),
      ),
    });
  },
);
