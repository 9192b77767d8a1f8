import { Injectable, Module } from '@nestjs/common';
import { ConfigModule, ConfigService } from '@nestjs/config';
import { NestFactory } from '@nestjs/core';
import { Admin } from 'ferrybox/admin';
import {
  Admins,
  defineAsyncConfig,
  FerryboxModule,
  FerryboxAdminProviderModule,
  FerryboxRelayModule,
  InjectAdmin,
  Outboxes,
} from 'ferrybox/nest';
import { migrate } from 'ferrybox/relay';
import { mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { defer } from '../support/cleanup.js';
import { emptyDatabase } from '../support/database.js';
import { cli, folder, ROOT } from '../support/processes.js';

const destinations = { mail: { sink: 'handler' as const, types: ['greeted'] } };

/** The providers are in a module that imports nothing. */
async function boot(imports, providers = []) {
  @Module({ providers })
  class Feature {}
  @Module({ imports: [Feature, ...imports] })
  class App {}
  const app = await NestFactory.createApplicationContext(App, {
    logger: false,
    abortOnError: false,
  });
  defer(() => app.close());
  return app;
}

@Injectable()
class Plain {
  constructor(readonly admin: Admin) {}
}

test('Admin is injected, from options that the other modules share, and closes with the application', async () => {
  const db = await emptyDatabase();
  const config = defineAsyncConfig({
    imports: [ConfigModule.forRoot({ ignoreEnvFile: true, load: [() => ({ shop: db.url })] })],
    inject: [ConfigService],
    useFactory: (settings) => ({ database: settings.get('shop'), destinations, migrate: true }),
  });
  const app = await boot(
    [
      FerryboxModule.forRootAsync(config),
      FerryboxAdminProviderModule.forRootAsync({ ...config, actor: 'shop' }),
      FerryboxRelayModule.forRootAsync(config),
    ],
    [Plain],
  );
  const { admin } = app.get(Plain);
  await admin.pause({ destination: 'mail' });
  expect(await admin.status()).toMatchObject([{ destination: 'mail', state: 'paused' }]);
  expect(await db.column(`select actor from outbox.audit where action = 'pause'`)).toEqual([
    'shop',
  ]);
  await app.close();
  await expect(admin.status()).rejects.toThrow();
});

test('of many outboxes, an Admin is had by name and never by default', async () => {
  const db = await emptyDatabase();
  const [a, b, c] = ['a', 'b', 'c'].map((schema) => ({ database: db.url, schema }));
  await migrate({ outboxes: { a, b, c }, destinations, logLevel: 'silent' });
  const module = (more = {}) =>
    FerryboxAdminProviderModule.forRoot({ outboxes: { a, b }, destinations, ...more });
  @Injectable()
  class Named {
    constructor(@InjectAdmin('b') readonly admin: Admin) {}
  }
  await expect(boot([module()], [Plain])).rejects.toThrow(/Plain injects Admin.*@InjectAdmin/);
  await expect(boot([module({ outboxes: { a } })], [Plain])).rejects.toThrow('none is the default');
  expect((await boot([module({ outbox: 'a' })], [Plain])).get(Plain).admin).toBeInstanceOf(Admin);

  const app = await boot([module()], [Named]);
  expect(() => app.get(Admin).status()).toThrow('none is the default');
  await app.get(Named).admin.pause({ destination: 'mail' });
  await app.get(Outboxes).add('c', c);
  const admins = app.get(Admins);
  const isPaused = async (name) => (await admins.get(name).status())[0].state === 'paused';
  expect(await Promise.all(admins.names.map(isPaused))).toEqual([false, true, false]);
  await app.get(Outboxes).remove('c');
  expect(() => admins.get('c')).toThrow('There is no outbox "c"');
});

describe('a command', () => {
  function project(files) {
    const cwd = folder(files);
    mkdirSync(join(cwd, 'node_modules'));
    symlinkSync(join(ROOT, 'node_modules/@nestjs'), join(cwd, 'node_modules/@nestjs'));
    symlinkSync(ROOT, join(cwd, 'node_modules/ferrybox'));
    return (...args) => cli(args, { cwd, env: { DATABASE_URL: undefined } }).exited;
  }
  const configWith = (imports) => `
    import { ConfigModule, ConfigService } from '@nestjs/config';
    import { defineAsyncConfig } from 'ferrybox/nest';
    export default defineAsyncConfig({
      imports: [${imports}],
      inject: [ConfigService],
      useFactory: async (config: ConfigService) => {
        const database = config.getOrThrow<string>('SHOP_URL');
        return { outboxes: { a: { database, schema: 'a' }, b: { database, schema: 'b' } } };
      },
    });`;

  test('builds its options from ConfigService', async () => {
    const db = await emptyDatabase();
    const run = project({
      '.env': `SHOP_URL=${db.url}`,
      'ferrybox.config.ts': configWith('ConfigModule.forRoot()'),
    });
    expect(await run('migrate', '--outbox', 'b')).toMatchObject({ code: 0, stderr: '' });
    expect(await db.column(`select nspname from pg_namespace where nspname in ('a', 'b')`)).toEqual(
      ['b'],
    );
  });

  test.each([
    ['', /list global modules.*ConfigService/],
    ['ConfigModule.forRoot()', /could not be built: .*SHOP_URL/],
  ])('says why it cannot, with the imports [%s]', async (imports, stderr) => {
    const run = project({ 'ferrybox.config.ts': configWith(imports) });
    expect(await run('status')).toMatchObject({ code: 2, stderr: expect.stringMatching(stderr) });
  });
});
