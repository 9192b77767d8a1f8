import { openSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { administered, auditOf } from '../support/admin.js';
import { outboxDatabase } from '../support/database.js';
import { built, cli, folder, start } from '../support/processes.js';
import { range } from '../support/wait.js';
import { contentOf, fileOf, line, makeDistinct } from './support.js';

const ferrybox = (db, cwd, ...args) => cli(args, { cwd, env: { DATABASE_URL: db.url } });

const HOOK = { sink: 'webhook', url: 'http://127.0.0.1:1/', secret: { env: 'UNSET' } };
const DESTINATIONS = {
  partner: HOOK,
  mail: { ...HOOK, types: ['*'], sideEffect: true, from: 'beginning' },
};

test('history goes from one outbox to another unchanged, once it is confirmed', async () => {
  const source = await outboxDatabase();
  await makeDistinct(source);
  await source.rows(String.raw`
    select outbox.append('order.placed', 'order/1', '{"n": 12345678901234567890123.4500, "text": "é😀\u2028\n\u001b\"\\u0000"}',
      schema_version => 3, metadata => '{"user": 9007199254740993}', occurred_at => '0001-02-03 04:05:06.000007Z');
    select outbox.append('order.deleted', 'order/1', null, tombstone => true);
    select outbox.append('order.due', null, '"later"', deliver_at => '9999-01-01 00:00:00.000001Z')`);
  await source.appendSeries(1200, `'k' || n % 7`);
  const { db } = await administered(DESTINATIONS);
  const cwd = folder({ 'ferrybox.config.json': { destinations: DESTINATIONS } });

  const written = await ferrybox(source, cwd, 'export', '-o', 'all.ndjson', '--json').exited;
  expect(written).toMatchObject({ code: 0, stdout: expect.stringContaining('"exported":1203') });
  expect(statSync(join(cwd, 'all.ndjson')).mode & 0o777).toBe(0o600);

  const unasked = await ferrybox(db, cwd, 'load', 'all.ndjson').exited;
  expect(unasked.stderr).toContain(
    'loads 1,203 events. The events go to "partner" (webhook, 1,203).',
  );
  expect([unasked.code, await db.count('outbox.events')]).toEqual([2, 0]);

  const loaded = await ferrybox(db, cwd, 'load', 'all.ndjson', '--yes').exited;
  expect(loaded).toMatchObject({ code: 0, stdout: expect.stringContaining('Loaded 1,203 events') });
  expect(await contentOf(db)).toEqual(await contentOf(source));
  expect(await db.count(`outbox.event_deliveries where state = 'scheduled'`)).toBe(1);
  expect(await auditOf(db)).toMatchObject([{ action: 'load', count: 1203 }]);

  const pipe = `"$0" "$1" export --key order/1 | DATABASE_URL="$2" "$0" "$1" load - --yes --json`;
  const again = await start(
    'sh',
    ['-c', pipe, process.execPath, built('apps/cli/src/main.js'), db.url],
    { cwd, env: { DATABASE_URL: source.url } },
  ).exited;
  expect(JSON.parse(again.stdout)).toMatchObject({ loaded: 0, present: 2 });
});

test('--output never holds half a file, and replaces one only on request', async () => {
  const db = await outboxDatabase();
  await db.appendSeries(600);
  const cwd = folder({
    taken: 'precious',
    'throws.mjs': `export default (event) => { if (event.payload.n === 500) throw new Error('no rule'); return event; }`,
    'hangs.mjs': `export default () => { console.error('called'); return new Promise((end) => setTimeout(end, 60000)); }`,
    'hides.ts': `export default (event: { key: string }) => event.key === 'k1' ? { ...event, payload: 'hidden' } : null`,
  });
  const files = readdirSync(cwd);
  const run = (...args) => ferrybox(db, cwd, 'export', '--output', ...args);

  const hanging = run('new', '--redact', 'hangs.mjs');
  const [taken, thrown] = await Promise.all([
    run('taken').exited,
    run('taken', '--overwrite', '--redact', 'throws.mjs').exited,
    hanging.printed('called').then(() => hanging.kill('SIGINT')),
  ]);
  expect(taken).toMatchObject({ code: 2, stderr: expect.stringContaining('add --overwrite') });
  expect(thrown).toMatchObject({ code: 2, stderr: expect.stringMatching(/hook failed.*no rule/) });
  expect((await hanging.exited).signal).toBe('SIGINT');
  expect(readdirSync(cwd)).toEqual(files);
  expect(readFileSync(join(cwd, 'taken'), 'utf8')).toBe('precious');

  const { stdout } = await run('taken', '--overwrite', '--redact', 'hides.ts').exited;
  expect(stdout).toBe('Exported 1 event.\nThe redaction hook left out 599 events.\n');
  expect(readFileSync(join(cwd, 'taken'), 'utf8')).toMatch(/"payload":"hidden"}\n.*"count":1}\n$/);
});

test('a file that is cut off changes nothing, and a pipe that is says how far it got', async () => {
  const db = await outboxDatabase();
  const whole = fileOf(range(1100).map((version) => line('a', version)));
  const cwd = folder({ cut: whole.slice(0, whole.lastIndexOf('{')) });

  const file = await ferrybox(db, cwd, 'load', 'cut', '--yes').exited;
  expect(file.stderr).toMatch(/cut off after line 1101.*Nothing was loaded/);
  expect([file.code, await db.count('outbox.events')]).toEqual([2, 0]);

  const pipe = await cli(['load', '-', '--yes'], {
    cwd,
    env: { DATABASE_URL: db.url },
    stdio: [openSync(join(cwd, 'cut'), 'r'), 'pipe', 'pipe'],
  }).exited;
  expect(pipe).toMatchObject({ code: 2, stderr: expect.stringContaining('1000 events were') });

  writeFileSync(join(cwd, 'whole'), whole);
  const { stdout } = await ferrybox(db, cwd, 'load', 'whole', '--yes').exited;
  expect(stdout).toContain('Loaded 100 events.\nAlready here: 1,000 events.');
});
