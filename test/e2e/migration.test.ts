import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { programs as mongodbPrograms, startReplicaSet } from '../sinks/servers/mongodb.js';
import { mysqlPrograms, startMysql } from '../sinks/servers/mysql.js';
import { defer } from '../support/cleanup.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { built, ROOT, start } from '../support/processes.js';
import { describeWith } from '../support/programs.js';
import { register } from '../support/relay.js';
import { sender, startApp } from '../support/shop.js';
import { eventually, range, sleep } from '../support/wait.js';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const { scripts } = JSON.parse(read('package.json'));
const COMMANDS = [
  ...read('docs/guides/leaving-a-monolith.md').matchAll(/^```sh\n([^]*?)\n```/gm),
].flatMap(([, code]) => code.split('\n'));

/** With no npm or shell left in between, so that a signal reaches the program. */
const shell = (command, env) =>
  start(
    'sh',
    [
      '-c',
      `exec env ${command
        .replace(/npm run -s (\w+)( --)?/, (_, name) => scripts[name])
        .replace(/\bferrybox /, `node ${built('apps/cli/src/main.js')} `)}`,
    ],
    { env },
  );

/**
 * Clients that each look after some customers. A change sets one field and gets both back, so the
 * next one shows if an acknowledged write was lost, even if a later write would have covered that up.
 */
function keepChanging({ monolith, shop, db, size, idOf }) {
  const traffic = {
    customers: new Map(),
    created: new Map(),
    done: { monolith: 0, routed: 0, shop: 0 },
    refused: 0,
    inserts: true,
  };
  let [going, serial] = [true, 0];

  async function change(number, way) {
    const changes =
      Math.random() < 0.5 ? { name: `Name ${++serial}` } : { email: `m${++serial}@example.com` };
    const id =
      way === 'shop' &&
      (await db.value('select id from outbox.id_map where legacy_id = $1', [idOf(number)]));
    if (way === 'shop' && !id) return;
    const send = way === 'monolith' ? monolith : shop;
    const { status, body } = await send(
      'PATCH',
      way === 'routed' ? `/legacy/customers/${idOf(number)}` : `/customers/${id || idOf(number)}`,
      changes,
    );
    if (
      way === 'monolith'
        ? body.error?.includes('has been handed over')
        : way === 'shop' && status === 409
    )
      return void traffic.refused++;
    const expected = { ...traffic.customers.get(number), ...changes };
    expect({ way, number, status, body }).toMatchObject({
      way,
      number,
      status: 200,
      body: expected,
    });
    traffic.customers.set(number, expected);
    traffic.done[way]++;
  }

  async function client(first) {
    const numbers = range(8).map((n) => first + n * Math.floor(size / 8.3));
    for (const n of numbers)
      traffic.customers.set(n, { name: `Customer ${n}`, email: `customer${n}@example.com` });
    while (going) {
      await change(
        numbers[Math.floor(Math.random() * 8)],
        ['routed', 'monolith', 'shop'][Math.floor(Math.random() * 3)],
      );
      await sleep(15);
    }
  }

  /** Creates customers on one side, and deletes every third again. */
  async function founder(send, allowed) {
    for (let n = 1; going; n++, await sleep(100)) {
      if (!allowed()) continue;
      const customer = { name: `New ${++serial}`, email: `new${serial}@example.com` };
      const { status, body } = await send('POST', '/customers', customer);
      expect(status).toBeLessThan(300);
      const deleted = n % 3 === 0 && (await send('DELETE', `/customers/${body.id}`)).status < 300;
      if (!deleted) traffic.created.set(customer.email, customer);
    }
  }

  const running = Promise.all([
    ...range(3).map(client),
    founder(monolith, () => traffic.inserts),
    founder(shop, () => true),
  ]);
  const failed = running.then(() => new Promise(() => {}));
  failed.catch(() => {});
  const stop = () => ((going = false), running);
  defer(() => stop().catch(() => {}));

  /** Waits for more acknowledged writes by each of these ways. */
  function more(...ways) {
    const before = { ...traffic.done };
    return Promise.race([
      failed,
      eventually(() =>
        ways.forEach((way) => expect(traffic.done[way]).toBeGreaterThan(before[way] + 5)),
      ),
    ]);
  }
  return Object.assign(traffic, { stop, more });
}

/** `open()` gives the monolith's database: its `url`, and `customers()` as they are. `idOf` gives the id of its nth customer. */
async function walkThrough({ open, size, idOf = (number): any => number }) {
  const [old, db, port] = await Promise.all([open(), outboxDatabase(), freePort()]);
  const hasOutbox = old.url.startsWith('postgres');
  const MONOLITH_URL = `http://127.0.0.1:${port}`;
  const env = {
    LEGACY_DATABASE_URL: old.url,
    DATABASE_URL: db.url,
    MONOLITH_URL,
    MONOLITH_PORT: String(port),
    CUSTOMERS: String(size),
  };
  await register(db, {
    mail: { sink: 'handler', types: ['customer.*'], sideEffect: true, from: 'now' },
  });
  const [api] = await Promise.all([
    startApp('api', env),
    shell('npm run -s monolith', env).printed('listening'),
  ]);

  const commands = COMMANDS.filter(
    (command) => !command.includes(hasOutbox ? '-capture' : '=$LEGACY_DATABASE_URL'),
  );
  const next = (words) => {
    expect(commands[0]).toContain(words);
    return commands
      .shift()
      .replace('http://127.0.0.1:3000', api.origin)
      .replace(/customers\/1$/, `customers/${idOf(1)}`)
      .replace('--rate 2500', `--rate ${size / 2}`);
  };
  const run = async (command) => {
    const ended = await shell(command, env).exited;
    expect({ command, ...ended }).toMatchObject({ command, code: 0 });
    return ended.stdout;
  };
  const kill = async (program) => {
    program.kill('SIGKILL');
    expect(await program.exited).toMatchObject({ signal: 'SIGKILL' });
  };
  const traffic = keepChanging({ monolith: sender(MONOLITH_URL), shop: api.send, db, size, idOf });

  if (hasOutbox) await run(next('migrate'));
  await run(next(hasOutbox ? 'capture add' : 'add-capture'));
  const relayCommand = next('relay');
  const relay = shell(relayCommand, env);
  await relay.printed('relay started');

  const importCommand = next('import');
  const importer = shell(importCommand, env);
  await eventually(async () => expect(await db.count('customers')).toBeGreaterThan(size / 10));
  await kill(importer);
  expect(await db.count('customers')).toBeLessThan(size);
  expect(JSON.parse(await run(importCommand))).toMatchObject({ rejected: 0 });

  expect(JSON.parse(await run(next('/customers/1')))).toMatchObject({
    id: idOf(1),
    name: 'Customer 1',
  });
  const differences = next('/differences');
  await eventually(async () =>
    expect(JSON.parse(await run(differences))).toMatchObject({ same: 1, different: 0 }),
  );

  // With no handover to read the rows again, only the follower can bring these.
  await traffic.more('monolith');
  const followed = await sender(MONOLITH_URL)('PATCH', `/customers/${idOf(size)}`, {
    name: 'Followed',
  });
  traffic.customers.set(size, { name: 'Followed', email: followed.body.email });
  await eventually(async () => expect(await db.count("customers where name = 'Followed'")).toBe(1));

  const half = JSON.parse(await run(next('hand-over 50')));
  expect(Math.abs(half.owners.new - half.owners.legacy)).toBeLessThan(500);
  await traffic.more('routed', 'monolith', 'shop');

  // Going back needs no relay, and what the dead one still owes must do no harm afterwards.
  await kill(relay);
  await traffic.more('routed', 'monolith', 'shop');
  expect(JSON.parse(await run(next('hand-over 0'))).owners.legacy).toBeGreaterThan(size);
  await traffic.more('routed', 'monolith');
  shell(relayCommand, env);

  const allCommand = next('hand-over 100');
  const mover = shell(allCommand, env);
  await eventually(async () =>
    expect(await db.count("outbox.id_map where owner = 'new'")).toBeGreaterThan(size / 10),
  );
  await kill(mover);
  await run(allCommand);
  traffic.inserts = false;
  await traffic.more('routed', 'shop');
  await traffic.stop();
  await run(next('hand-over 100'));
  await Promise.all([hasOutbox ? old.drained() : db.drained('shop'), db.drained('monolith')]);
  await run('ferrybox capture list');
  await run(next(hasOutbox ? 'capture remove' : 'remove-capture'));
  expect(commands).toEqual([]);

  const byId = (customers) =>
    customers.toSorted((a, b) => String(a.id).localeCompare(String(b.id)));
  const inShop = await db.rows(
    'select legacy_id as id, name, email, owner from customers c left join outbox.id_map m on m.id = c.id::text',
  );
  expect(
    byId((await old.customers()).map((one) => ({ ...one, id: String(one.id), owner: 'new' }))),
  ).toEqual(byId(inShop));
  const acknowledged = [
    ...range(size).map(
      (n) =>
        traffic.customers.get(n) ?? { name: `Customer ${n}`, email: `customer${n}@example.com` },
    ),
    ...traffic.created.values(),
  ];
  const lines = (customers) => customers.map(({ name, email }) => `${name} ${email}`).sort();
  expect(lines(inShop)).toEqual(lines(acknowledged));
  expect(traffic.refused).toBeGreaterThan(0);

  // A customer that nobody changed has one event, and no side effect is owed anything imported.
  expect(await db.count("outbox.events where payload ->> 'name' = 'Customer 77'")).toBe(1);
  expect(
    await db.column(
      "select distinct origin from outbox.event_deliveries where destination = 'mail'",
    ),
  ).toEqual([null]);
  expect(await (hasOutbox ? old : db).count("outbox.events where payload ? 'password_hash'")).toBe(
    0,
  );
  expect(await db.count('outbox.stray_writes')).toBe(0);
}

const TITLE =
  'the customers of docs/guides/leaving-a-monolith.md move to the shop under writes and kills, and nothing is lost';
const CUSTOMERS = 'select id, full_name as name, e_mail as email from customers';

describe('from PostgreSQL', () => {
  async function open() {
    const old = await emptyDatabase();
    return { ...old, customers: () => old.rows(CUSTOMERS) };
  }
  test(TITLE, () => walkThrough({ open, size: 5000 }), 600_000);
});

describeWith(mysqlPrograms, 'from MySQL', () => {
  async function open() {
    const server = await startMysql('MySQL');
    defer(server.remove);
    return { url: server.url, customers: () => server.rows(CUSTOMERS) };
  }
  test(TITLE, () => walkThrough({ open, size: 1000 }), 600_000);
});

describeWith(mongodbPrograms, 'from MongoDB', () => {
  async function open() {
    const { url, db, remove } = await startReplicaSet();
    defer(remove);
    const projection = { _id: 0, id: '$_id', name: '$full_name', email: '$e_mail' };
    return { url, customers: () => db.collection('customers').find({}, { projection }).toArray() };
  }
  const idOf = (number) => String(number).padStart(24, '0');
  test(TITLE, () => walkThrough({ open, size: 1000, idOf }), 600_000);
});
