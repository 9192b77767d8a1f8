import { defineEvent, defineHandler, Outbox, transaction } from 'ferrybox';
import { CamelCasePlugin, Kysely, PostgresDialect } from 'kysely';
import { z } from 'zod';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { receiver } from '../support/http.js';
import { node } from '../support/processes.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { eventually } from '../support/wait.js';

/** One relay with every kind of destination. */
async function everySink(contract) {
  const [db, store, hook] = [await outboxDatabase(), await emptyDatabase(), await receiver()];
  const handled = [];
  await runRelay(db, {
    log: { sink: 'postgres', url: store.url, table: 'log', mode: 'log' },
    mirror: { sink: 'postgres', url: store.url, table: 'mirror', mode: 'mirror', types: ['*'] },
    hook: { sink: 'webhook', url: hook.url },
    code: { sink: 'handler', handlers: [defineHandler(contract, (event) => handled.push(event))] },
  });
  return { db, store, hook, handled };
}

/** Shows own `__proto__` keys, which Jest's equality passes over, and ignores the order of keys. */
const canonical = (value) =>
  JSON.stringify(value, (_, inner) =>
    inner && typeof inner === 'object' && !Array.isArray(inner)
      ? Object.fromEntries(Object.entries(inner).sort(([a], [b]) => (a < b ? -1 : 1)))
      : inner,
  );

test.each([
  ['z.any()', z.any()],
  ['z.json()', z.json()],
])('awkward payloads under %s reach every sink unchanged', async (_, schema) => {
  const payloads = [
    [],
    {},
    null,
    '',
    0,
    false,
    'null',
    [[], {}, null],
    { snake_case: { inner_key: [{ deep_key: 1 }] }, camelCase: 2 },
    JSON.parse(
      '{"__proto__": {"polluted": true}, "constructor": {"prototype": 1}, "list": [{"__proto__": null}]}',
    ),
    { '👩‍👩‍👧': '🎉 日本語 \u2028 \\u0000 "quoted" \'); drop table log; -- $1 \\', '': 1 },
    [0.1, 1e21, 1.5e-7, -5e-324, Number.MAX_VALUE, Number.MAX_SAFE_INTEGER, 0.1 + 0.2],
  ];
  let keys = 0;
  const Any = defineEvent({
    type: 'any',
    schema,
    key: () => `k${String(keys++).padStart(2, '0')}`,
  });
  const { db, store, hook, handled } = await everySink(Any);
  const kysely = new Kysely({
    dialect: new PostgresDialect({ pool: db.pool }),
    plugins: [new CamelCasePlugin()],
  });
  await transaction(kysely, async (trx) => {
    for (const payload of payloads) await new Outbox().append(trx, Any.create(payload));
    await new Outbox().append(
      trx,
      payloads.map((payload) => Any.create(payload)),
    );
  });
  await db.drained();

  const expected = [...payloads, ...payloads].map(canonical);
  const copies = {
    log: await store.column('select payload from log order by key'),
    mirror: await store.column('select payload from mirror order by key'),
    hook: hook.requests
      .map(({ event }) => event)
      .sort((a, b) => a.subject.localeCompare(b.subject))
      .map(({ data }) => data),
    code: handled.sort((a, b) => a.key.localeCompare(b.key)).map(({ payload }) => payload),
  };
  for (const [sink, copy] of Object.entries(copies))
    expect({ [sink]: copy.map(canonical) }).toEqual({ [sink]: expected });
  expect(expected[9]).toContain('"__proto__":{"polluted":true}');
  expect(({} as any).polluted).toBeUndefined();
});

test('a Date written under one TZ is the same instant, and a Date, under another', async () => {
  const db = await outboxDatabase();
  await db.rows(`alter database ${db.name} set timezone = 'Asia/Kathmandu'`);
  await register(db, { main: { sink: recorder() } });
  const script = (body) => [
    '--input-type=module',
    '-e',
    `import pg from 'pg'; import { z } from 'zod';
     import { defineEvent, defineHandler, Outbox, transaction } from 'ferrybox';
     import { startRelay } from 'ferrybox/relay';
     const Due = defineEvent({ type: 'due', schema: z.object({ at: z.date(), text: z.string() }) });
     ${body}`,
  ];
  const instant = '2024-03-31T01:30:00.123Z';

  const writer = node(
    script(`const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL });
      const at = new Date('${instant}');
      await transaction(pool, (client) => new Outbox().append(client, Due.create({ at, text: '${instant}' }, { occurredAt: at })));
      await pool.end();`),
    { env: { TZ: 'Pacific/Kiritimati', DATABASE_URL: db.url } },
  );
  expect(await writer.exited).toMatchObject({ code: 0, stderr: '' });

  const reader = node(
    script(`const relay = await startRelay({ logLevel: 'silent', destinations: { main: { sink: 'handler', handlers: [
      defineHandler(Due, ({ payload, occurredAt }) => {
        console.log(JSON.stringify([payload.at instanceof Date, payload.at.getTime(), occurredAt.getTime(), payload.text]));
        void relay.stop();
      })] } } });`),
    { env: { TZ: 'America/St_Johns', DATABASE_URL: db.url } },
  );
  const { code, stdout } = await reader.exited;
  expect([code, JSON.parse(stdout)]).toEqual([
    0,
    [true, Date.parse(instant), Date.parse(instant), instant],
  ]);
});

test.each(['9007199254740993', '1234567890.123456789012'])(
  'the digits of %s survive, or the delivery fails saying why',
  async (number) => {
    const { db, store, hook, handled } = await everySink(
      defineEvent({ type: 'big', schema: z.object({ n: z.number() }) }),
    );
    await db.rows(`select outbox.append('big', 'k', '{"n": ${number}}')`);
    for (const destination of ['log', 'mirror', 'hook']) await db.drained(destination);

    expect(
      await store.column(
        `select payload ->> 'n' from log union all select payload ->> 'n' from mirror`,
      ),
    ).toEqual([number, number]);
    expect(hook.requests[0].body).toContain(`"data":{"n": ${number}}`);
    await eventually(async () =>
      expect(await db.deliveries('code')).toMatchObject([
        {
          failed_at: expect.anything(),
          last_error: expect.stringContaining(`${number}, which JavaScript would round`),
        },
      ]),
    );
    expect(handled).toEqual([]);
  },
);
