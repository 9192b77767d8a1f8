import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { FerryboxEndpointsModule, FerryboxModule, OutboxEndpoints, Outboxes } from 'ferrybox/nest';
import { migrate } from 'ferrybox/relay';
import { defer } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';
import { receiver } from '../support/http.js';
import { cli, folder } from '../support/processes.js';
import { runRelay } from '../support/relay.js';
import { eventually } from '../support/wait.js';
import { HOOKS, labelsOf } from './support.js';

const destinations: any = { hooks: HOOKS };
const outboxOf = ({ headers }) => headers['x-outbox'];

async function boot(options, mount = {}) {
  const routes = { destination: 'hooks', guards: [], tenant: () => 42, ...mount };
  @Module({
    imports: [
      FerryboxModule.forRoot(options),
      FerryboxEndpointsModule.forRoot({ ...options, destinations, ...routes }),
    ],
  })
  class AppModule {}
  const app = await NestFactory.create(AppModule, { logger: false, abortOnError: false });
  defer(() => app.close());
  return app;
}

test('the routes take no outbox by default, even while there is only one', async () => {
  const { url: database } = await outboxDatabase();
  const outboxes = { acme: { database } };
  await expect(boot({ outboxes })).rejects.toThrow('Give FerryboxEndpointsModule outboxOf');
  await expect(boot({ database }, { outboxOf })).rejects.toThrow('not the option "outboxes"');
  await boot({ outboxes, outbox: 'acme' });
});

test('the routes serve the outbox of each request, and keep equal tenants of two apart', async () => {
  const db = await outboxDatabase();
  const [acme, globex] = ['acme', 'globex'].map((schema) => ({ database: db.url, schema }));
  await migrate({ outboxes: { acme, globex }, destinations });
  const app = await boot({ outboxes: { acme } }, { outboxOf });
  await app.listen(0, '127.0.0.1');
  const origin = await app.getUrl();
  const ask = async (outbox, path, body?) => {
    const response = await fetch(`${origin}/endpoints${path}`, {
      method: body ? 'POST' : 'GET',
      headers: { 'x-outbox': outbox, 'content-type': 'application/json' },
      body: JSON.stringify(body),
    });
    return { status: response.status, body: (await response.json()) as any };
  };

  expect([(await ask('', '')).status, (await ask('globex', '')).status]).toEqual([403, 500]);
  await app.get(Outboxes).add('globex', globex);
  const servers = [await receiver(), await receiver()];
  const { id } = (await ask('acme', '', { url: servers[0].url })).body;
  await ask('globex', '', { url: servers[1].url });
  expect((await ask('acme', `/${id}`)).status).toBe(200);
  expect((await ask('globex', `/${id}`)).status).toBe(404);
  expect(await app.get(OutboxEndpoints).get('acme').list({ tenant: '42' })).toMatchObject([{ id }]);

  await runRelay(db, destinations, { database: undefined, outboxes: { acme, globex } });
  for (const name of ['acme', 'globex'])
    await db.rows(`select ${name}.append('invoice.paid', '${name}', '{"tenant": 42}')`);
  await eventually(() => expect(servers.map(labelsOf)).toEqual([['acme@1'], ['globex@1']]));

  await app.get(Outboxes).remove('acme');
  expect((await ask('acme', '')).status).toBe(500);
});

test('encrypting one outbox again does not say that the old key can go', async () => {
  const { url: database } = await outboxDatabase();
  const options = {
    outboxes: { acme: { database }, globex: { database, schema: 'globex' } },
    destinations,
  };
  await migrate({ ...options, outbox: 'acme' });
  const { stdout } = await cli(['endpoints', 'reencrypt', 'hooks', '--outbox', 'acme'], {
    cwd: folder({ 'ferrybox.config.json': options }),
  }).exited;
  expect(stdout).toContain('Do the same for every other outbox');
});
