import { administered, auditOf, confirmAll } from '../support/admin.js';
import { built, cli, folder, start } from '../support/processes.js';
import { describeWith, findProgram } from '../support/programs.js';
import { recorder } from '../support/relay.js';

async function outbox() {
  const { db } = await administered({ main: { sink: recorder() }, legacy: { sink: recorder() } });
  const options = { cwd: folder(), env: { DATABASE_URL: db.url, FERRYBOX_ACTOR: 'ada' } };
  return { db, options, run: (...args) => cli(args, options).exited };
}

test('keys, payloads and errors stay text, and JSON keeps every digit', async () => {
  const { db, run } = await outbox();
  const hostile = '\x1b[2J\r\n\u009b\u202e';
  await db.rows(
    `select outbox.append('test', $1, jsonb_build_object($1::text, 12345678901234567890.10))`,
    [hostile],
  );
  await db.rows('update outbox.deliveries set last_error = $1, failed_at = now()', [hostile]);

  const outputs = await Promise.all([
    run('events'),
    run('failures'),
    run('redrive', '--key', hostile, '--dry-run'),
    run('pause', hostile),
    run(hostile),
    run('events', '--json'),
  ]);
  for (const { stdout, stderr } of outputs) {
    expect(stdout + stderr).toMatch(/\\u0*1b/i);
    expect((stdout + stderr).replaceAll('\n', '')).not.toMatch(/[\p{Cc}\u202e]/u);
  }
  const { stdout } = outputs.at(-1);
  expect(stdout).toContain('12345678901234567890.10');
  expect(JSON.parse(stdout).events).toMatchObject([{ key: hostile }]);
});

test('the commands say where a key stands, what blocks it, and what was done to it', async () => {
  const { db, run } = await outbox();
  await db.appendSeries(26, `'order/41007'`);
  await confirmAll(db, `(event_seq = 1 or destination = 'legacy')`);
  await db.rows(`update outbox.deliveries set processed = false where event_seq = 1 and destination = 'main';
    update outbox.deliveries set failed_at = now(), last_error = 'No' where event_seq = 1 and not processed`);

  const [key, near, skip, failures, audit] = await Promise.all([
    run('events', '--key', 'order/41007'),
    run('events', '--key', '41007'),
    run('skip', '--destination', 'main', '--seq', '7', '--dry-run'),
    run('failures', '--keys'),
    run('audit'),
  ]);
  expect(key.stdout).toMatch(
    /main +failed +v1; 25 more owed; last delivered .*; re-driven .*; last tried at .*: No\n/,
  );
  expect(near.stdout).toMatch(/^No event matches.\nThese come close:\n\nseq 26 .* order\/41007/);
  expect(skip.stdout).toContain(
    'order/41007 v1 (seq 1) has failed for main, and its key stays stuck',
  );
  expect(failures.stdout).toMatch(/\n +order\/41007\n$/);
  expect(audit.stdout).toMatch(/ re-drive +main +1 .* order\/41007 v1\n/);
});

test('a script must say --yes to what cannot be undone', async () => {
  const { db, run } = await outbox();
  await db.appendSeries(2);
  await confirmAll(db, 'event_seq = 1');
  const commands = [
    ['skip', '--all'],
    ['redrive', '--destination', 'main', '--key', 'k1', '--force'],
    ['erase', 'k2'],
    ['prune', '--older-than', '0s'],
    ['destinations', 'rename', 'main', 'next'],
    ['destinations', 'remove', 'legacy'],
    ['restored'],
  ];
  for (const refused of await Promise.all(commands.map((args) => run(...args))))
    expect(refused).toMatchObject({ code: 2, stderr: expect.stringMatching(/^This .* Add --yes/) });
  expect(await auditOf(db)).toEqual([]);

  const reports = [];
  for (const args of commands)
    reports.push(JSON.parse((await run(...args, '--yes', '--json')).stdout));
  expect(reports).toMatchObject([
    { changed: 2 },
    { changed: 1 },
    { events: 1 },
    { pruned: 1 },
    { owed: 1 },
    { deliveries: 1 },
    { lift: expect.any(String) },
  ]);
  expect(new Set((await auditOf(db)).map(({ actor }) => actor))).toEqual(new Set(['ada']));
  expect((await run('destinations')).stdout).toMatch(/^DESTINATION .*\nnext +- +0 +no +\*\n$/);
});

describeWith(
  { script: process.platform === 'linux' && findProgram('script') },
  'at a terminal',
  () =>
    test('it shows the count and asks, and only a yes goes ahead, with no more than it showed', async () => {
      const { db, options } = await outbox();
      await db.appendSeries(2);
      async function answer(text, meanwhile?) {
        const command = `'${process.execPath}' '${built('apps/cli/src/main.js')}' skip -d main`;
        const terminal = start('script', ['-qec', command, '/dev/null'], {
          ...options,
          stdio: 'pipe',
        });
        await terminal.printed('This skips 2 deliveries, which will not be sent. Go ahead? [y/N]');
        await meanwhile?.();
        terminal.stdin.write(text);
        return (await terminal.exited).code;
      }
      expect([await answer('\r'), await answer('\x03')]).toEqual([1, 1]);
      expect(await auditOf(db)).toEqual([]);
      expect(await answer('y\r', () => db.appendSeries(10))).toBe(0);
      expect(await auditOf(db)).toMatchObject([{ action: 'skip', count: 2 }]);
    }),
);

test('the exit code tells a no from wrong input and from a source that is down', async () => {
  const { run } = await outbox();
  const down = { cwd: folder(), env: { DATABASE_URL: 'postgres://ada:hunter2@127.0.0.1:1/none' } };
  const ended = await Promise.all([
    run('status'),
    run('status', '--check'),
    run('erase', 'misspelt', '--yes'),
    run('redrive'),
    run('redrive', '--key', 'a', '--key', 'b'),
    run('export', '--redact', 'a.js', '--redact', 'b.js'),
    cli(['status'], down).exited,
  ]);
  expect(ended.map(({ code }) => code)).toEqual([0, 1, 1, 2, 2, 2, 3]);
  expect(ended.at(-2).stderr).toContain('only once');
  expect(ended.at(-1).stderr).toMatch(/that the server is up/);
  expect(ended.at(-1).stderr).not.toContain('hunter2');
});
