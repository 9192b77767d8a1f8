// graphile-worker runs in the application's process, and must leave its exit code and its output alone.
import { once } from 'node:events';
import { createServer } from 'node:net';
import { migrate } from 'ferrybox/relay';
import { Logger, runMigrations } from 'graphile-worker';
import { defer } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';
import { receiver } from '../support/http.js';
import { node } from '../support/processes.js';
import { eventually } from '../support/wait.js';

const logger = new Logger(() => () => {});
const sessions = (db, where) =>
  db.count(`pg_stat_activity where datname = current_database() and ${where}`);

/** A Nest application with a job runner and a cron, which closes on SIGUSR2 and then ends by itself. */
async function application() {
  const [db, hook] = [await outboxDatabase(), await receiver()];
  const options = {
    database: db.url,
    retention: { pruneAfter: '30d' },
    destinations: { main: { sink: 'webhook', url: hook.url } },
  };
  const app = node([
    '--input-type=module',
    '-e',
    `import { ConsoleLogger } from '@nestjs/common';
     import { NestFactory } from '@nestjs/core';
     import { FerryboxRelayModule } from 'ferrybox/nest';
     const relay = FerryboxRelayModule.forRoot(${JSON.stringify(options)});
     const app = await NestFactory.createApplicationContext(relay, { logger: new ConsoleLogger({ json: true }) });
     process.once('SIGUSR2', () => app.close());
     console.log('{ "ready": true }');`,
  ]);
  await app.printed('"ready"');
  await eventually(async () =>
    expect(await sessions(db, `query like 'LISTEN%' and state = 'idle'`)).toBe(2),
  );

  async function expectCleanEnd() {
    app.kill('SIGUSR2');
    const { code, stdout, stderr } = await app.exited;
    expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
    for (const line of stdout.trim().split('\n')) expect(line).toMatch(/^\{.*\}$/);
    return stdout;
  }
  return { db, hook, expectCleanEnd };
}

test("another schema's migration leaves the relay delivering, and the exit code and the logs as they were", async () => {
  const { db, hook, expectCleanEnd } = await application();
  await runMigrations({ pgPool: db.pool, logger });
  await db.append('a');
  await db.drained();
  expect(hook.requests).toHaveLength(1);
  expect(await expectCleanEnd()).not.toContain('restarted');
});

test('a connection that is closed under a runner prints no stack trace', async () => {
  const { db, expectCleanEnd } = await application();
  const blocker = await db.begin();
  await blocker.query(`lock outbox_jobs._private_jobs`);
  await db.rows(`notify "jobs:insert"`);
  await eventually(async () =>
    expect(
      await sessions(db, `wait_event_type = 'Lock' and query like 'with j as%'`),
    ).toBeGreaterThan(0),
  );
  await expectCleanEnd();
});

test('a queue that is too new is an error, and sets no exit code', async () => {
  const db = await outboxDatabase();
  await migrate({ database: db.url });
  await db.rows('insert into outbox_jobs.migrations (id, breaking) values (999, true)');
  await expect(migrate({ database: db.url })).rejects.toThrow('breaking migration 999');
  expect(process.exitCode).toBeUndefined();
});

test('a runner gives up on a server that is starting, where it would retry for hours and print that', async () => {
  const fields = Buffer.from('SFATAL\0C57P03\0Mthe database system is starting up\0\0');
  const refusal = Buffer.concat([Buffer.from([0x45, 0, 0, 0, 4 + fields.length]), fields]);
  const server = createServer((socket) =>
    socket.on('error', () => {}).once('data', () => socket.end(refusal)),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  defer(() => void server.close());
  const config = {
    schema: 'outbox',
    database: `postgres://app@127.0.0.1:${(server.address() as any).port}/shop`,
  };

  // Nothing retires this runner, so its process ends only if it gives up.
  const { exited } = node([
    '--input-type=module',
    '-e',
    `import { Runner } from './dist/cjs/libs/relay/src/jobs/graphile.js';
     const source = { config: ${JSON.stringify(config)}, logger: { debug() {} } };
     const runner = new Runner(source, { task() {} }, { concurrency: 1 });
     process.on('exit', () => console.log(runner.ended));`,
  ]);
  expect(await exited).toMatchObject({ code: 0, stdout: 'true\n', stderr: '' });
});
