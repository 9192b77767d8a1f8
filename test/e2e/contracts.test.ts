import { readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { outboxDatabase } from '../support/database.js';
import { cli, folder, node, PACKAGE_URL, ROOT, ZOD_URL } from '../support/processes.js';

const moduleOf = (order, more = '') => `
  import { defineEvent } from '${PACKAGE_URL}';
  import { z } from '${ZOD_URL}';
  export const Order = defineEvent({ type: 'order', ${order} });
  ${more}`;
const FIRST = 'schema: z.object({ total: z.int() })';
const SECOND = 'schema: z.object({ total: z.int().refine((n) => n >= 0), currency: z.string() })';
const UPGRADE = `version: 2, upgrade: { 1: (old) => ({ ...old, currency: 'EUR' }) }`;

test('a breaking change fails the check until it has a version and an upgrade that reads what is stored', async () => {
  const db = await outboxDatabase();
  const cwd = folder({ 'events.mjs': moduleOf(FIRST) });
  const run = (...args) =>
    cli(['contracts', ...args], { cwd, env: { DATABASE_URL: db.url } }).exited;
  const edit = (order) => writeFileSync(join(cwd, 'events.mjs'), moduleOf(order));

  expect(await run('check')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('There is no snapshot'),
  });
  expect(await run('snapshot', '--contracts', 'events.mjs')).toMatchObject({ code: 0 });
  edit(SECOND);
  expect(await run('check')).toMatchObject({
    code: 1,
    stdout: expect.stringContaining(
      'BREAKING "order": payload.currency is now required. Undo that, or raise version to 2',
    ),
  });
  expect(await run('snapshot')).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('Nothing was written'),
  });

  edit(`${SECOND}, ${UPGRADE}`);
  expect(await run('check')).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('out of date'),
  });
  await db.rows(`select outbox.append(case when n % 2 = 0 then 'order' else 'other' end, 'k' || n,
    jsonb_build_object('total', 4500 - n)) from generate_series(1, 4506) n`);
  await db.rows(`select outbox.erase('k4506')`);
  const stored = await run('check', '--stored', '--json');
  expect([stored.code, JSON.parse(stored.stdout).stored]).toMatchObject([
    1,
    {
      tried: 2252,
      unreadable: [
        {
          type: 'order',
          schemaVersion: 1,
          count: 2,
          seq: '4502',
          message: expect.stringContaining('payload.total'),
        },
      ],
    },
  ]);
});

test("the shop's contracts match their snapshot", async () => {
  const args = [
    'contracts',
    'check',
    '--strict',
    '--snapshot',
    'apps/example/shared/ferrybox.contracts.json',
  ];
  expect(await cli(args).exited).toMatchObject({
    code: 0,
    stdout: 'Checked 7 contracts: 0 breaking changes.\n',
  });
});

test('the official parser accepts the catalogue, with odd names, dates, trees and shared schemas', async () => {
  const more = `
    const Money = z.object({ cents: z.int() }).meta({ id: 'Money' });
    const Tree = z.object({ at: z.date(), get kids() { return z.array(Tree) } }).describe('A tree.');
    export default [
      defineEvent({ type: 'a b/{c}?', schema: Tree }),
      defineEvent({ type: 'a b/{c}#', schema: z.object({ net: Money, gross: Money, tree: Tree, pair: z.tuple([z.int()]) }) }),
    ];`;
  const cwd = folder({ 'events.mjs': moduleOf(`${SECOND}, ${UPGRADE}`, more) });
  const modules = ['events.mjs', join(ROOT, 'apps/example/shared/src/order.ts')];
  expect(
    await cli(['contracts', 'docs', '-o', 'api.json', '--contracts', ...modules], { cwd }).exited,
  ).toMatchObject({ code: 0 });

  // In a process of its own, as loading it under Jest takes far longer.
  const script = `
    const { Parser } = require(${JSON.stringify(createRequire(import.meta.url).resolve('@asyncapi/parser'))});
    new Parser().parse(fs.readFileSync('api.json', 'utf8')).then(({ document, diagnostics }) => console.log(JSON.stringify({
      problems: diagnostics.filter(({ severity }) => severity < 2).map(({ message }) => message),
      fields: document?.allMessages().all().map((message) => [message.name(), Object.keys(message.payload().properties())]),
    })))`;
  const { problems, fields } = JSON.parse((await node(['-e', script], { cwd }).exited).stdout);
  expect(problems).toEqual([]);
  expect(Object.fromEntries(fields)).toMatchObject({
    order: ['total', 'currency'],
    'a b/{c}?': ['at', 'kids'],
    'a b/{c}#': ['net', 'gross', 'tree', 'pair'],
    'order.placed': ['id', 'customerId', 'status', 'lines', 'total'],
  });
  expect(
    JSON.parse(readFileSync(join(cwd, 'api.json'), 'utf8')).components.messages.order[
      'x-schema-version'
    ],
  ).toBe(2);
});
