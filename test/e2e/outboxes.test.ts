import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { receiver } from '../support/http.js';
import { twoDatabases } from '../support/outboxes.js';
import { cli, folder } from '../support/processes.js';
import { proxyTo } from '../support/servers.js';
import { eventually } from '../support/wait.js';

test('migrate, status and doctor go past an outbox that is down, and any other command needs a name', async () => {
  const { acme, globex, outboxes } = await twoDatabases();
  const proxy = await proxyTo(acme.db.url);
  proxy.refuse();
  const destinations = { main: { sink: 'webhook', url: (await receiver()).url } };
  const config = { outboxes: { down: { database: proxy.url }, ...outboxes }, destinations };
  const cwd = folder({ 'ferrybox.config.json': config });
  const run = (line) => cli(line.split(' '), { cwd }).exited;

  const migrated = await run('migrate');
  expect(migrated).toMatchObject({
    code: 3,
    stderr: expect.stringContaining('1 of 3 outboxes could not be migrated: down.'),
  });
  expect(migrated.stdout).toMatch(/\[\d\/3\] down: FAILED\. Could not connect/);
  expect(migrated.stdout).toMatch(
    /\[\d\/3\] globex: The schema is up to date\.\n {2}Destination "main": added/,
  );
  await acme.append('a');

  const [status, json, one, doctor, unnamed, paused] = await Promise.all([
    run('status'),
    run('status --json'),
    run('status --outbox acme --check'),
    run('doctor --json'),
    run('pause main'),
    run('pause main --outbox globex'),
  ]);
  expect([status.code, one.code, doctor.code, unnamed.code, paused.code]).toEqual([3, 1, 3, 2, 0]);
  expect(status.stdout).toMatch(
    /^OUTBOX +DESTINATION.*\nacme +main +unserved +1 [^]*down: UNAVAILABLE/,
  );
  expect(JSON.parse(json.stdout).outboxes).toMatchObject([
    { outbox: 'down', error: expect.stringContaining('Could not connect') },
    { outbox: 'acme', destinations: [{ owed: 1 }], error: null },
    { outbox: 'globex', destinations: [{ owed: 0 }], error: null },
  ]);
  expect(one.stdout).not.toContain('globex');
  expect(JSON.parse(doctor.stdout).outboxes[1]).toMatchObject({
    outbox: 'acme',
    passed: expect.any(Array),
  });
  expect(unnamed.stderr).toContain('name it with --outbox');
  const isPaused = ({ db }) => db.count('outbox.destinations where paused_at is not null');
  expect([await isPaused(acme), await isPaused(globex)]).toEqual([0, 1]);
});

test.each([
  ['json', ''],
  ['mjs', 'export default '],
  ['cjs', 'module.exports = '],
  ['ts', 'export default '],
])(
  'on SIGHUP a relay takes its outboxes from the .%s file again, and outlives a mistake there',
  async (extension, start) => {
    const [{ acme, globex }, hook, cwd] = [await twoDatabases(), await receiver(), folder()];
    const destinations = { main: { sink: 'webhook', url: `${hook.url}/{outbox}` } };
    const write = (outboxes) =>
      writeFileSync(
        join(cwd, `ferrybox.config.${extension}`),
        start + JSON.stringify({ outboxes, destinations }),
      );
    write({ acme: acme.entry });
    const relay = cli(['relay'], { cwd });
    await relay.printed('relay started');

    write({ globex: { schema: 'Wrong' } });
    relay.kill('SIGHUP');
    await relay.printed('cannot reload the outboxes');
    write({ globex: globex.entry });
    relay.kill('SIGHUP');
    await relay.printed('outboxes reloaded');

    await acme.append('a');
    await globex.append('g');
    await eventually(() => expect(hook.requests.map(({ path }) => path)).toEqual(['/in/globex']));
    expect(await acme.db.count('outbox.relays')).toBe(0);
    relay.kill('SIGTERM');
    expect(await relay.exited).toMatchObject({ code: 0, stderr: '' });
  },
);
