import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { outboxDatabase } from '../support/database.js';
import { cli, folder, PACKAGE_URL, ZOD_URL } from '../support/processes.js';
import { eventually, range } from '../support/wait.js';

const CONTRACTS = `
  import { defineEvent } from '${PACKAGE_URL}';
  import { z } from '${ZOD_URL}';
  export const Customer = defineEvent({ type: 'customer', schema: z.object({ id: z.string(), credit: z.int(), active: z.boolean() }) });
  export const Visit = defineEvent({ type: 'visit', schema: z.object({ at: z.date(), day: z.iso.date(), exact: z.iso.datetime() }) });`;
const csv = (count, bad?) =>
  `id;credit;active\r\n${range(count)
    .map((n) => `00${n};${n === bad ? '1,5\x1b' : n};false\r\n`)
    .join('')}`;
const IMPORT = [
  'import',
  'rows.csv',
  '--type',
  'customer',
  '--key',
  'id',
  '--key-prefix',
  'customer/',
];

async function setUp(files = {}) {
  const db = await outboxDatabase();
  const cwd = folder({ 'events.mjs': CONTRACTS, ...files });
  return {
    db,
    cwd,
    run: (args, env = {}) => cli(args, { cwd, env: { DATABASE_URL: db.url, ...env } }),
  };
}

test('the command names a bad row and exits 1, and once that is mended there are 100 events', async () => {
  const { db, cwd, run } = await setUp({ 'rows.csv': csv(100, 60) });
  const args = [...IMPORT, '--contracts', 'events.mjs', '--rejects', 'rejects.ndjson'];
  expect(await run(args).exited).toMatchObject({
    code: 1,
    stdout:
      'Read 100 rows: 99 imported, 0 already present, 1 rejected.\nFix the rejected rows, and run this again.\n',
    stderr: expect.stringMatching(
      /^Line 61, column "credit", key "customer\/0060": payload.credit: "1,5\\u001b" is not a number/,
    ),
  });
  expect(JSON.parse(readFileSync(join(cwd, 'rejects.ndjson'), 'utf8'))).toMatchObject({ line: 61 });

  writeFileSync(join(cwd, 'rows.csv'), csv(100));
  expect(await run(args).exited).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('1 imported, 99 already'),
  });
  expect(await db.count('outbox.events')).toBe(100);
  expect(await db.value(`select payload from outbox.events where key = 'customer/007'`)).toEqual({
    id: '007',
    credit: 7,
    active: false,
  });
  expect(await run([...IMPORT, '--rejects', 'rows.csv']).exited).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('holds something else'),
  });
});

test('a killed import resumes, and without a contract every value is a string', async () => {
  const { db, run } = await setUp({ 'rows.csv': csv(3000) });
  const first = run([...IMPORT, '--rows-per-second', '500']);
  await eventually(async () => expect(await db.count('outbox.checkpoints')).toBe(1));
  first.kill('SIGKILL');
  await first.exited;

  const report = JSON.parse((await run([...IMPORT, '--json']).exited).stdout);
  expect(report).toMatchObject({ read: 3000, rejected: 0 });
  expect(Math.min(report.resumedAfter, report.imported)).toBeGreaterThan(0);
  expect([await db.count('outbox.events'), await db.count('outbox.keys')]).toEqual([3000, 3000]);
  expect(await db.value('select payload from outbox.events order by seq limit 1')).toEqual({
    id: '001',
    credit: '1',
    active: 'false',
  });
});

test('250 rows of one microsecond give the same events in any time zone', async () => {
  const { db, run } = await setUp();
  await db.rows(`create table visits as select n as id, timestamp '2026-03-29 02:30:00.123456' as at, date '2026-03-29' as day,
    timestamptz '2026-03-29 02:30:00.123456Z' as exact from generate_series(1, 250) n`);
  for (const TZ of ['Europe/Berlin', 'America/Los_Angeles']) {
    const args = [
      'import',
      '-t',
      'visit',
      '-k',
      'id',
      '--key-prefix',
      TZ,
      '--batch-size',
      '100',
      '--contracts',
      'events.mjs',
    ];
    const source = ['--query', 'select * from visits', '--url-env', 'DATABASE_URL'];
    expect(await run([...args, ...source], { TZ }).exited).toMatchObject({ code: 0 });
  }
  expect(await db.rows('select payload, count(*)::integer from outbox.events group by 1')).toEqual([
    {
      payload: {
        at: '2026-03-29T02:30:00.123Z',
        day: '2026-03-29',
        exact: '2026-03-29T02:30:00.123456Z',
      },
      count: 500,
    },
  ]);
});

test('capture list shows a table, and exits 1 when it misses writes', async () => {
  const { db, run } = await setUp();
  await db.rows(
    'create table things (id integer primary key, a text, b text); insert into things values (1)',
  );
  expect((await run(['capture', 'add', 'things', '--exclude', 'a,b']).exited).stdout).toBe(
    'Writes to "things" are now "legacy.things" events, without "a", "b".\nThe snapshot read 1 row and appended 1 event.\n',
  );
  await db.rows('alter table things disable trigger outbox_capture');
  expect(await run(['capture']).exited).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(
      /things +legacy.things +things\/<id> +a, b +done\n.*is off or gone/,
    ),
  });
  expect(await run(['status', '--check']).exited).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/The table public.things .*is off or gone.*ferrybox capture add/),
  });
  expect((await run(['capture', 'add', 'things', '--include', 'a']).exited).stdout).toContain(
    'events, without "b".',
  );
  expect(await run(['status', '--check']).exited).toMatchObject({ code: 0 });
});
