import { randomUUID } from 'node:crypto';
import { Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Endpoints, endpointsOpenApi } from 'ferrybox/endpoints';
import { FerryboxEndpointsModule } from 'ferrybox/nest';
import { z } from 'zod';
import { defer } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';
import { receiver } from '../support/http.js';
import { node } from '../support/processes.js';
import { hooksOn } from './support.js';

@Injectable()
class SignedIn {
  canActivate(context) {
    const request = context.switchToHttp().getRequest();
    request.account = request.headers['x-account'];
    return request.account !== undefined;
  }
}

const MOUNT = { destination: 'hooks', guards: [SignedIn], tenant: (request) => request.account };

/** From the description, so that no route can be added without being tried here. */
const OPERATIONS = Object.entries(endpointsOpenApi().paths).flatMap(([path, methods]) =>
  Object.entries<any>(methods).map(([method, { operationId, responses }]) => ({
    method: method.toUpperCase(),
    path,
    action: operationId.replace('endpoints_', ''),
    responses,
  })),
);

test('it does not start without guards, or without a way to tell the tenant', () => {
  const mount = (rest) => () => FerryboxEndpointsModule.forRoot({ ...MOUNT, ...rest });
  expect(mount({ guards: undefined })).toThrow('would be open to anyone');
  expect(mount({ tenant: undefined })).toThrow('Give it tenant');
  expect(mount({ path: 'accounts/:id/hooks' })).toThrow('another name');
});

async function express(options) {
  @Module({ imports: [FerryboxEndpointsModule.forRoot({ ...options, ...MOUNT })] })
  class AppModule {}
  const app = await NestFactory.create(AppModule, { logger: false, abortOnError: false });
  defer(() => app.close());
  await app.listen(0, '127.0.0.1');
  expect(app.get(Endpoints)).toBeInstanceOf(Endpoints);
  return app.getUrl();
}

// In a process of its own, as Jest cannot load the adapter.
async function fastify(options) {
  const app = node([
    '--input-type=module',
    '-e',
    `import { NestFactory } from '@nestjs/core';
    import { FastifyAdapter } from '@nestjs/platform-fastify';
    import { FerryboxEndpointsModule } from 'ferrybox/nest';
    const mounted = await FerryboxEndpointsModule.forRoot({
      ...${JSON.stringify(options)}, destination: 'hooks', guards: [], tenant: ({ headers }) => headers['x-account'] });
    const app = await NestFactory.create(mounted, new FastifyAdapter(), { logger: false });
    await app.listen(0, '127.0.0.1');
    console.log(await app.getUrl());`,
  ]);
  await app.printed('http://');
  return app.stdout.trim();
}

describe.each([
  ['Express', express],
  ['Fastify', fastify],
])('under %s', (_, serve) => {
  async function boot() {
    const db = await outboxDatabase();
    const hooks = await hooksOn(db);
    const origin = await serve({ database: db.url, destinations: hooks.destinations });

    const as =
      (account, headers = {}) =>
      async (method, path, body?) => {
        const sends = body !== undefined && method !== 'GET' && method !== 'DELETE';
        const response = await fetch(origin + path, {
          method,
          headers: {
            ...(account !== undefined && { 'x-account': account }),
            ...(sends && { 'content-type': 'application/json' }),
            ...headers,
          },
          body: sends ? JSON.stringify(body) : undefined,
        });
        const text = await response.text();
        return { status: response.status, body: text && JSON.parse(text) };
      };
    return { ...hooks, db, as };
  }

  test("every route does its work as described, and none reaches another tenant's data", async () => {
    const { db, as, add, invoice, start } = await boot();
    const [acmes, mallorys] = [await receiver(), await receiver()];
    const [victim, own] = [await add(acmes.url), await add(mallorys.url, { tenant: 'mallory' })];
    const ownEvent = await invoice('m', 'mallory');
    const eventId = await invoice('a');
    const relay = await start();
    await db.drained();
    await relay.stop();
    const bodyOf = (action, event) =>
      ({ create: { url: mallorys.url }, update: { url: mallorys.url }, retry: { eventId: event } })[
        action
      ] ?? {};
    const state = () =>
      db.rows(
        `select (select json_agg(e) from outbox.endpoints e where id = $1) as endpoint,
           (select json_agg(a) from outbox.endpoint_attempts a where endpoint = $1) as attempts,
           (select json_agg(d) from outbox.deliveries d where destination = 'hooks/' || $1) as deliveries`,
        [victim.id],
      );
    const before = await state();
    const mallory = as('mallory');

    for (const { method, path, action } of OPERATIONS) {
      const body = bodyOf(action, eventId);
      const at = (id) => path.replace('{id}', id);
      for (const nobody of [undefined, ''])
        expect([action, (await as(nobody)(method, at(victim.id), body)).status]).toEqual([
          action,
          403,
        ]);

      if (path.includes('{id}')) {
        const unknown = await mallory(method, at(randomUUID()), body);
        expect([action, unknown.status]).toEqual([action, 404]);
        for (const id of [
          victim.id,
          victim.id.toUpperCase(),
          `${own.id}%2F..%2F${victim.id}`,
          '%25',
        ])
          expect([action, await mallory(method, at(id), body)]).toEqual([action, unknown]);
      }
      if (method === 'DELETE') continue;
      for (const stolen of [{ tenant: 'acme' }, { id: victim.id }]) {
        const answer = await mallory(method, `${at(own.id)}?${new URLSearchParams(stolen)}`, {
          ...body,
          ...stolen,
        });
        expect([action, answer.status]).toEqual([action, 400]);
      }
    }

    // Through an endpoint of her own, with the other tenant's event and cursors.
    const base = `/endpoints/${own.id}`;
    const [theirs] = (await as('acme')('GET', `/endpoints/${victim.id}/attempts`)).body.items;
    const idsAt = async (path) =>
      (await mallory('GET', base + path)).body.items.map((item) => item.eventId);
    expect(await idsAt(`/attempts?eventId=${eventId}`)).toEqual([]);
    expect(await idsAt(`/attempts?before=${theirs.at.replace(/^\d+/, '2999')}_${eventId}`)).toEqual(
      [ownEvent],
    );
    expect(await idsAt(`/deliveries?before=${eventId}`)).toEqual(
      await idsAt(`/deliveries?before=${randomUUID()}`),
    );
    expect(await mallory('POST', `${base}/retry`, { eventId })).toEqual(
      await mallory('POST', `${base}/retry`, { eventId: randomUUID() }),
    );
    const everything = { since: '2000-01-01T00:00:00Z', delivered: true };
    expect((await mallory('POST', `${base}/retry`, everything)).body).toEqual({ retried: 1 });
    expect((await mallory('GET', '/endpoints')).body).toMatchObject([{ id: own.id }]);

    for (const { method, path, action, responses } of OPERATIONS.toSorted(
      (a, b) => +(a.action === 'remove') - +(b.action === 'remove'),
    )) {
      const { status, body } = await mallory(
        method,
        path.replace('{id}', own.id),
        bodyOf(action, ownEvent),
      );
      expect([action, String(status)]).toEqual([action, Object.keys(responses)[0]]);
      const schema = responses[status].content?.['application/json'].schema;
      if (schema)
        expect(z.fromJSONSchema(schema, { defaultTarget: 'openapi-3.0' }).parse(body)).toEqual(
          body,
        );
      expect([action, JSON.stringify(body).includes('whsec_')]).toEqual([
        action,
        ['create', 'rotateSecret'].includes(action),
      ]);
    }
    expect(await state()).toEqual(before);
    expect(acmes.requests).toHaveLength(1);
  });

  test('a bad request says what is wrong, and a form on another site can change nothing', async () => {
    const { as, add, endpoints } = await boot();
    const { id, ref } = await add('https://hooks.test/');
    const acme = as('acme');
    for (const [method, path, body, problem] of [
      ['POST', '', { url: 'ftp://hooks.test/' }, 'url: must start with https://'],
      ['POST', '', [], 'must be a JSON object'],
      ['POST', `/${id}/retry`, {}, 'either eventId, or since'],
      ['POST', `/${id}/retry`, { since: '0000-01-01T00:00:00Z' }, 'must be a time'],
      ['GET', `/${id}/attempts?limit=many`, undefined, 'limit:'],
      ['GET', `/${id}/attempts?ok=maybe`, undefined, 'ok:'],
    ] as const)
      expect(await acme(method, `/endpoints${path}`, body)).toMatchObject({
        status: 400,
        body: { message: expect.stringContaining(problem) },
      });
    expect(await acme('GET', `/endpoints/${id}/attempts?ok=false&limit=5`)).toEqual({
      status: 200,
      body: { items: [], next: null },
    });

    const origin = 'https://elsewhere.test';
    for (const headers of [{ origin }, { origin, 'content-type': 'text/plain' }])
      expect((await as('acme', headers)('POST', `/endpoints/${id}/disable`)).status).toBe(415);
    expect(await endpoints.get(ref)).toMatchObject({ state: 'active' });
    expect((await acme('POST', `/endpoints/${id}/disable`)).body).toMatchObject({
      state: 'disabled',
    });
  });
});
