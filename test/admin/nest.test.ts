import { Injectable, Module, UnauthorizedException } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { FerryboxAdminModule } from 'ferrybox/nest';
import { administered, auditOf, client, TOKENS } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { node } from '../support/processes.js';
import { recorder } from '../support/relay.js';

const destinations = { main: { sink: recorder() } };
const PAUSE = { destination: 'main' };

describe('under Express', () => {
  async function boot(mounted, prefix = '') {
    @Module({ imports: [mounted] })
    class AppModule {}
    const app = await NestFactory.create(AppModule, {
      logger: false,
      abortOnError: false,
    });
    defer(() => app.close());
    app.setGlobalPrefix(prefix).enableCors({ origin: true, credentials: true });
    await app.listen(0, '127.0.0.1');
    return app.getUrl();
  }

  test('it does not start open to anyone', async () => {
    await expect(boot(FerryboxAdminModule.forRoot({ guards: [] }))).rejects.toThrow(
      'would be open to anyone. Give it admin.token, or your own guards',
    );
  });

  test('with tokens, it serves the page to all and the data to those who have one', async () => {
    const { db } = await administered(destinations);
    const origin = await boot(
      FerryboxAdminModule.forRoot({ database: db.url, admin: TOKENS }),
      'v1',
    );
    const base = `${origin}/v1/console`;

    const page = await fetch(base);
    expect([page.url, page.headers.get('content-type')]).toEqual([
      `${base}/`,
      'text/html; charset=utf-8',
    ]);
    const script = await fetch(`${base}/app.js`);
    expect(script.status).toBe(200);
    // A body that is left unread keeps its socket, and so Jest, alive.
    await Promise.all([page.text(), script.text()]);
    expect((await client(base).get('status')).status).toBe(401);
    expect((await client(base, TOKENS.viewerToken).post('pause', PAUSE)).status).toBe(403);
    expect((await client(base, TOKENS.token).post('pause', PAUSE)).result.changed).toBe(true);
  });

  test("behind the application's guard, it knows the visitor and refuses other sites", async () => {
    const { db } = await administered(destinations);
    @Module({ providers: [{ provide: 'URL', useValue: db.url }], exports: ['URL'] })
    class Settings {}
    @Injectable()
    class Session {
      canActivate(context) {
        const request = context.switchToHttp().getRequest();
        request.user = /^user=(\w+)$/.exec(request.headers.cookie ?? '')?.[1];
        if (request.user) return true;
        throw new UnauthorizedException();
      }
    }
    const roles = { ada: 'operator', bob: 'viewer' };
    const base = `${await boot(
      FerryboxAdminModule.forRootAsync({
        imports: [Settings],
        inject: ['URL'],
        useFactory: (database) => ({ database }),
        path: 'ops/outbox',
        guards: [Session],
        visitor: ({ user }) => roles[user] && { role: roles[user], actor: user },
      }),
    )}/ops/outbox`;
    const as = (user, more = {}) => client(base, undefined, { cookie: `user=${user}`, ...more });

    expect((await client(base).get('status')).status).toBe(401);
    expect((await as('eve').get('status')).status).toBe(401);
    expect((await as('bob').get('overview')).body.role).toBe('viewer');
    expect((await as('bob').post('pause', PAUSE)).status).toBe(403);
    const forged = as('ada', { origin: 'https://elsewhere.example' });
    expect((await forged.get('events')).status).toBe(403);
    expect((await forged.post('pause', PAUSE)).status).toBe(403);
    expect((await as('ada').post('pause', PAUSE)).result.changed).toBe(true);
    expect(await auditOf(db)).toMatchObject([{ action: 'pause', actor: 'ada' }]);
  });

  test("no route with data is reached by way of the page's, which has no guard", async () => {
    const { db } = await administered(destinations);
    const guards = [{ canActivate: () => false }];
    const base = `${await boot(FerryboxAdminModule.forRoot({ database: db.url, guards }))}/console`;
    for (const path of ['api/status', 'api%2Fstatus', 'api%2fstatus', 'api/status/', 'API/status'])
      expect([403, 404]).toContain((await fetch(`${base}/${path}`)).status);
  });

  test('a read-only token stays read-only, whatever the visitor is', async () => {
    const { db } = await administered(destinations);
    const visitor = () => ({ role: 'operator' as const });
    const base = `${await boot(FerryboxAdminModule.forRoot({ database: db.url, admin: TOKENS, visitor }))}/console`;
    expect((await client(base).get('status')).status).toBe(401);
    expect((await client(base, TOKENS.viewerToken).post('pause', PAUSE)).status).toBe(403);
  });
});

// In a process of its own, as Jest cannot load the adapter.
test('under Fastify, the page, the guard, the visitor and a change work alike', async () => {
  const { db } = await administered(destinations);
  const app = node([
    '--input-type=module',
    '-e',
    `
    import { NestFactory } from '@nestjs/core';
    import { FastifyAdapter } from '@nestjs/platform-fastify';
    import { FerryboxAdminModule } from 'ferrybox/nest';
    function canActivate(context) {
      const request = context.switchToHttp().getRequest();
      return Boolean(request.user = request.headers.cookie);
    }
    const mounted = FerryboxAdminModule.forRoot({
      database: '${db.url}', guards: [{ canActivate }], visitor: ({ user }) => ({ role: 'operator', actor: user }) });
    const app = await NestFactory.create(mounted, new FastifyAdapter(), { logger: false });
    await app.listen(0, '127.0.0.1');
    console.log(await app.getUrl());`,
  ]);
  await app.printed('http://');
  const base = `${app.stdout.trim()}/console`;

  const page = await fetch(base);
  expect([page.url, await page.text()]).toEqual([`${base}/`, expect.stringContaining('<title>')]);
  expect((await fetch(`${base}/api/status`)).status).toBe(403);
  expect((await fetch(`${base}/api%2Fstatus`)).status).toBe(404);
  expect((await client(base, undefined, { cookie: 'ada' }).post('pause', PAUSE)).status).toBe(200);
  expect(await auditOf(db)).toMatchObject([{ action: 'pause', actor: 'ada' }]);
});
