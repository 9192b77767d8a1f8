import { Refusal } from 'ferrybox';
import { administered, confirmAll } from '../support/admin.js';
import { recorder, runRelay } from '../support/relay.js';
import { eventually, range } from '../support/wait.js';

const TWO = {
  a: { sink: recorder(), types: ['order.*'] },
  b: { sink: recorder(), types: ['order.paid'] },
};
const seqsOf = ({ events }) => events.map(({ seq }) => Number(seq));

test('each filter means the same to a search, a dry run, its SQL and a re-drive', async () => {
  const { db, admin } = await administered(TWO);
  const odd = `it's "a" \\ ? $1 %_\u001b\u202e`;
  await db.rows(
    `select outbox.append(type, key, payload::jsonb, occurred_at => at::timestamptz) from (values
       ('order.placed', 'order/1', '{"total": 9007199254740993}', '2020-01-01Z'),
       ('order.paid', 'order/1', '{"total": 9007199254740992}', '2020-01-02Z'),
       ('order.placed', 'order/12', '{"lines": [{"sku": "tea"}]}', '2020-01-03Z'),
       ('order._', $1, '{}', now()::text)) e (type, key, payload, at)`,
    [odd],
  );
  const id = await db.value('select id from outbox.events where seq = 3');
  const prepare = async () => {
    await db.rows(`update outbox.deliveries set processed = event_seq <> 3, confirmations = confirmations + 1,
      failed_at = case when event_seq = 3 then now() end, last_error = case when event_seq = 3 then 'Line 7' end,
      delivered_at = case when event_seq = 1 then '2021-01-01Z' when event_seq = 2 then now() end`);
    return db.column('select generation from outbox.deliveries order by event_seq, destination');
  };
  const deliveries = ['1a', '2a', '2b', '3a', '4a'];

  for (const [filter, expected] of [
    [{ destination: 'b' }, '2b'],
    [{ type: 'order.p*d' }, '1a 2a 2b 3a'],
    [{ type: '*._' }, '4a'],
    [{ key: 'order/1' }, '1a 2a 2b'],
    [{ key: odd }, '4a'],
    [{ keyPrefix: 'order/1', destination: 'a' }, '1a 2a 3a'],
    [{ keyPrefix: '%' }, ''],
    [{ seq: '2' }, '2a 2b'],
    [{ id }, '3a'],
    [{ state: 'owed' }, '3a'],
    [{ state: 'failed' }, '3a'],
    [{ state: 'delivered', type: 'order.placed' }, '1a'],
    [{ cause: 'Line #' }, '3a'],
    [{ since: '2020-01-02', until: '2020-01-03 01:00:00+01' }, '2a 2b'],
    [{ since: '1h' }, '4a'],
    [{ deliveredSince: '1d' }, '2a 2b'],
    [{ deliveredUntil: '2022-01-01T00:00Z' }, '1a'],
    [{ payload: '{"total": 9007199254740993}' }, '1a'],
    [{ payload: '{"lines": [{"sku": "tea"}]}' }, '3a'],
    [{ payload: '{"sku": "tea"}' }, ''],
    [{ search: '{"sku": "tea"}' }, '3a'],
    [{ search: '"sku": "tea",' }, '3a'],
    [{ search: '{"total": 9007199254740993}' }, '1a'],
    [{ search: ' "TEA" ' }, '3a'],
    [{ search: 'Order/12 ' }, '3a'],
    [{ search: '740993' }, '1a'],
    [{ search: '%_' }, '4a'],
    [{ search: id.toUpperCase() }, '3a'],
    [{ seq: ' 2 ', destination: 'b ' }, '2b'],
    [{ since: '2020-01-02 00:00:00', until: '2020-01-02\u00a000:01 UTC ' }, '2a 2b'],
    [{ since: '2020-01-02T01:00+0100', until: '2020-01-03T00:00' }, '2a 2b'],
    [{ since: '00:00:00', until: '2999-01-01', key: 'order/1' }, ''],
    [{ since: '5m ago' }, '4a'],
  ] as any) {
    const wanted = expected.split(' ').filter(Boolean);
    const resetBy = async (act) => {
      const before = await prepare();
      await act();
      const after = await db.column(
        'select generation from outbox.deliveries order by event_seq, destination',
      );
      return deliveries.filter((_, index) => after[index] !== before[index]);
    };
    await prepare();
    const found = seqsOf(await admin.events(filter));
    const { changed, sql } = await admin.redrive({ filter, dryRun: true });
    expect({
      filter,
      found,
      changed,
      bySql: await resetBy(() => db.pool.query(sql)),
      reset: await resetBy(() => admin.redrive({ filter })),
    }).toEqual({
      filter,
      found: [...new Set(wanted.map((one) => parseInt(one)))].reverse(),
      changed: wanted.length,
      bySql: wanted,
      reset: wanted,
    });
    expect(sql).toMatch(/^[\n -~]+$/);
  }
});

test.each([
  [{ destination: 'c' }, 'No destination is registered as "c". There are: a, b.'],
  [{ state: 'lost' }, 'state: must be one of owed, failed'],
  [{ since: '2026-01-31 25:00' }, 'since: must be a time such as'],
  [{ since: '31/01/2026 09:00' }, 'since: must be a time'],
  [{ search: ' ' }, 'search: must be text'],
  [{ search: '{"a": "\\u0000"}' }, 'search: must be text, or JSON'],
  [{ until: '2026-02-30' }, 'until: must be a time'],
  [{ until: '0000-01-01' }, 'until: must be a time'],
  [{ seq: '9223372036854775808' }, 'seq: must be a seq'],
  [{ id: '42' }, 'id: must be a UUID'],
  [{ key: '' }, 'key: must be text'],
  [{ key: 'a\0' }, 'key: must be text'],
  [{ payload: '{status: paid}' }, 'payload: must be JSON'],
  [{ payload: '{"a": "\\u0000"}' }, 'payload: must be JSON'],
  [{ payload: '['.repeat(9000) }, 'payload: Too big'],
  [{ kye: 'a' }, 'kye'],
])('refuses a bad filter (%#)', async (filter, message) => {
  const { admin } = await administered(TWO);
  await expect(admin.events(filter as any)).rejects.toMatchObject({
    code: 'invalid_request',
    message: expect.stringContaining(message),
  });
});

test('pages miss nothing and repeat nothing, by index or not, across gaps, and when out of time', async () => {
  const { db, admin } = await administered({ a: { sink: recorder() } });
  await db.appendSeries(10_500, `'k' || n % 7`);
  await db.rows('select outbox.restored()');
  await db.appendSeries(10_500, `'k' || n % 7`);
  await db.rows('update outbox.deliveries set failed_at = now() where event_seq % 100 = 0');

  for (const [filter, where] of [
    [{ payload: '{"n": 5000}' }, `payload = '{"n": 5000}'`],
    [{ keyPrefix: 'k', payload: '{"n": 1}' }, `payload = '{"n": 1}'`],
    [{ state: 'owed', payload: '{"n": 10500}' }, `payload = '{"n": 10500}'`],
    [{ state: 'failed' }, 'seq % 100 = 0'],
    [{ key: 'k3' }, `key = 'k3'`],
  ] as any) {
    const found = [];
    let before;
    let pages = 0;
    do {
      const timeoutMs = ++pages % 10 === 0 ? undefined : 0;
      const page = await admin.events(filter, { limit: 200, before, timeoutMs });
      found.push(...page.events.map(({ seq }) => seq));
      before = page.next;
    } while (before);
    expect(found).toEqual(
      await db.column(`select seq from outbox.events where ${where} order by seq desc`),
    );
  }

  await confirmAll(db);
  const steps = [];
  const report = await admin.redrive({ all: true }, { onProgress: (step) => steps.push(step) });
  expect(report.changed).toBe(21_000);
  expect(steps.length).toBeGreaterThan(10);
  expect(steps.at(-1)).toEqual({ done: 21_000, fraction: 1 });
  expect(
    await db.rows('select action, count::int, actor from outbox.audit where destination = $1', [
      'a',
    ]),
  ).toEqual([{ action: 'reset', count: 21_000, actor: 'tester' }]);
});

test('an event that no destination takes is found, with a long payload cut on request', async () => {
  const { db, admin } = await administered(TWO);
  await db.append('x', 'é'.repeat(50), 'other');
  expect((await admin.events({}, { payloadChars: 4 })).events).toMatchObject([
    { key: 'x', keyVersion: '1', payloadJson: '"ééé', payloadCut: true, deliveries: [] },
  ]);
});

test('a timeline says what each snapshot changed and where it went, page after page', async () => {
  const { db, admin } = await administered(TWO);
  for (const [type, payload] of [
    ['order.placed', '{"total": 9007199254740992, "lines": ["tea"]}'],
    ['order.placed', '{"total": 9007199254740993, "lines": ["tea"]}'],
    ['order.paid', '{"lines": ["tea", {"sku": "jam"}]}'],
  ]) {
    await db.rows(`select outbox.append($1, 'order/1', $2)`, [type, payload]);
  }
  await confirmAll(db, `destination = 'a'`);

  const first = await admin.timeline('order/1', { limit: 2 });
  expect(first.events).toMatchObject([
    {
      changes: [
        { path: 'lines[1]', beforeJson: null, afterJson: '{"sku": "jam"}' },
        { path: 'total', beforeJson: '9007199254740993', afterJson: null },
      ],
      deliveries: [
        { destination: 'a', state: 'delivered' },
        { destination: 'b', state: 'pending' },
      ],
    },
    { changes: [{ path: 'total', beforeJson: '9007199254740992', afterJson: '9007199254740993' }] },
  ]);
  expect(await admin.timeline('order/1', { before: first.next })).toMatchObject({
    events: [{ keyVersion: '1', changes: null }],
    next: null,
  });
});

test('failures are grouped by cause, and a group can be acted on', async () => {
  const sink = recorder({
    before: ({ keyVersion, key }) =>
      Promise.reject(
        key < 'k4'
          ? new Refusal(`Line ${key.slice(1)} is too long`)
          : new Error(`Version ${keyVersion} is locked`),
      ),
  });
  const { db, admin } = await administered({ main: { sink } });
  await db.appendSeries(5);
  await runRelay(db, { main: { sink } });
  await eventually(async () =>
    expect(await admin.failures()).toMatchObject([
      {
        cause: 'Line # is too long',
        failed: 3,
        retrying: 0,
        example: { seq: '1', key: 'k1', error: 'Line 1 is too long' },
      },
      { cause: 'Version # is locked', failed: 0, retrying: 2 },
    ]),
  );
  expect(await admin.skip({ filter: { cause: 'Line # is too long' } })).toMatchObject({
    changed: 3,
  });
  expect(seqsOf(await admin.events({ state: 'skipped' }))).toEqual(range(3).reverse());
});
