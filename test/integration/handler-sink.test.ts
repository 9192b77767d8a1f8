import { defineEvent, defineHandler, Refusal } from 'ferrybox';
import { z } from 'zod';
import { outboxDatabase } from '../support/database.js';
import { PACKAGE_URL, relayProcess, ZOD_URL } from '../support/processes.js';
import { QUICK_BACKOFF, runRelay } from '../support/relay.js';
import { eventually } from '../support/wait.js';

let db;
beforeEach(async () => (db = await outboxDatabase()));

const V1 = defineEvent({ type: 'priced', schema: z.object({ euros: z.number() }) });
const V3 = defineEvent({
  type: 'priced',
  version: 3,
  schema: z.object({ cents: z.int(), currency: z.string() }),
  upgrade: {
    1: ({ euros }) => ({ cents: euros * 100 }),
    2: (old) => ({ ...old, currency: 'EUR' }),
  },
});

const append = (key, payload, version = 1, type = 'priced') =>
  db.value('select outbox.append($1, $2, $3, $4)', [type, key, payload, version]);
const handle = (contract, handler, options = {}) =>
  runRelay(db, {
    main: {
      sink: 'handler',
      handlers: [defineHandler(contract, handler)],
      backoff: QUICK_BACKOFF,
      ...options,
    },
  });

test('a handler takes its own type only, and sees every version as the newest', async () => {
  const seen = [];
  await handle(V3, (event, context) => seen.push({ ...event, destination: context.destination }));
  const id = await append('a', { euros: 2 });
  await append('a', {}, 1, 'unrelated');
  await append('a', { cents: 5 }, 2);
  await append('a', { cents: 7, currency: 'NOK' }, 3);
  await db.drained();

  expect(seen).toMatchObject([
    {
      id,
      destination: 'main',
      type: 'priced',
      key: 'a',
      keyVersion: 1,
      payload: { cents: 200, currency: 'EUR' },
    },
    { keyVersion: 3, payload: { cents: 5, currency: 'EUR' } },
    { keyVersion: 4, payload: { cents: 7, currency: 'NOK' } },
  ]);
});

test('an event that breaks its contract, or that the handler refuses, fails with the reason', async () => {
  await handle(V1, () => Promise.reject(new Refusal('too dear')));
  await append('a', { euros: 'two' });
  await append('b', { euros: 1000 });
  await eventually(async () =>
    expect(await db.deliveries()).toMatchObject([
      {
        failed_at: expect.anything(),
        last_error: expect.stringMatching(/contract "priced": payload.euros: .*expected number/),
      },
      { failed_at: expect.anything(), last_error: 'too dear' },
    ]),
  );
});

test('after a rollback, an unknown version or type makes only its key wait, and counts no attempt', async () => {
  const seen = [];
  const options = { types: ['price*'], maxAttempts: 1 };
  const old = await relayProcess(`
    import { defineEvent, defineHandler } from '${PACKAGE_URL}';
    import { z } from '${ZOD_URL}';
    const V1 = defineEvent({ type: 'priced', schema: z.object({ euros: z.number() }) });
    const handlers = [defineHandler(V1, ({ key }) => console.error(key))];
    export default { database: '${db.url}', destinations: { main: { sink: 'handler', handlers, ...${JSON.stringify(options)} } } };`);
  await append('newer', { cents: 7, currency: 'NOK' }, 3);
  await append('newer', { euros: 1 });
  await append('unknown', {}, 1, 'price.frozen');
  await append('known', { euros: 1 });

  await eventually(async () =>
    expect(await db.deliveries()).toMatchObject([
      {
        processed: false,
        attempts: 0,
        failed_at: null,
        last_error: expect.stringContaining(
          'version 3 of "priced", and this process reads version 1',
        ),
      },
      { processed: false, held: true },
      {
        processed: false,
        attempts: 0,
        failed_at: null,
        last_error: expect.stringContaining('no handler for "price.frozen"'),
      },
      { processed: true },
    ]),
  );
  old.kill('SIGTERM');
  expect(await old.exited).toMatchObject({ code: 0, stderr: 'known\n' });
  await handle(V3, ({ key }) => seen.push(key), options);
  await eventually(() => expect(seen).toEqual(['newer', 'newer']));
});

test('a process without the handlers registers the destination and leaves it to another', async () => {
  const bare = await runRelay(db, { main: { sink: 'handler', types: ['priced'] } });
  await append('a', { euros: 1 });
  expect(bare.logs).toContainEqual(expect.objectContaining({ level: 'warn', destination: 'main' }));

  await handle(V1, () => {});
  await db.drained();
  expect(await db.deliveries()).toMatchObject([{ attempts: 1 }]);
});
