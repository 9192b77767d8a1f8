import { migrate } from 'ferrybox/relay';
import { adminOf } from '../support/admin.js';
import { encodedDatabase } from '../support/database.js';
import { QUICK_BACKOFF, recorder, runRelay } from '../support/relay.js';
import { releasedDatabase } from '../support/release.js';
import { eventually } from '../support/wait.js';

const statesOf = (db) =>
  db.column(
    `select state from outbox.event_deliveries where destination = 'new' order by event_seq`,
  );

test.each(['LATIN1', 'SQL_ASCII'])(
  'in %s, an error with any characters makes only its own event wait',
  async (encoding) => {
    const db = await encodedDatabase(encoding);
    const sink = recorder({
      before({ key }) {
        if (key === 'bad') throw new Error(`It’s ${'é'.repeat(300)}`);
      },
    });
    await runRelay(db, { new: { sink, backoff: QUICK_BACKOFF } }, { migrate: true });
    for (const key of ['bad', 'café']) await db.append(key);
    await eventually(async () => expect(await statesOf(db)).toEqual(['retrying', 'delivered']));
    expect(sink.labels()).toEqual(['café@1']);
    await eventually(async () =>
      expect(await db.value('select error from outbox.errors')).toMatch(/^It\\u2019s \\u00e9/),
    );
  },
);

test.each([
  ['SQL_ASCII', 'e9'],
  ['WIN1252', '81'],
])(
  'in an upgraded %s outbox, an event with the byte %s fails alone, and can be seen and skipped',
  async (encoding, byte) => {
    const db = await releasedDatabase(await encodedDatabase(encoding));
    const sink = recorder();
    const destinations = { new: { sink, types: ['test'] } };
    await migrate({ database: db.url, destinations });
    const bad = `convert_from('\\x61${byte}', '${encoding}')`;
    await db.rows(`select outbox.append('test', 'a', to_jsonb(${bad})), outbox.append('test', 'a', '2'),
      outbox.append('test', ${bad}, '3'), outbox.append('test', 'b', '"é"')`);
    await runRelay(db, destinations);
    await eventually(async () =>
      expect(await statesOf(db)).toEqual(['failed', 'held', 'failed', 'delivered']),
    );

    const admin = adminOf(db, destinations);
    expect((await admin.status()).find(({ destination }) => destination === 'new')).toMatchObject({
      state: 'stuck',
      reason: expect.stringContaining('cannot turn into UTF-8'),
    });
    expect(await admin.failures({ destination: 'new' })).toMatchObject([{ failed: 2 }]);
    const { events } = await admin.events({ destination: 'new' });
    expect(events.map(({ key, payloadJson }) => `${key} ${payloadJson}`)).toEqual([
      'b "é"',
      'a? 3',
      'a 2',
      'a "a?"',
    ]);

    await admin.skip({ filter: { destination: 'new', state: 'failed' } });
    await db.drained('new');
    expect(sink.received.map(({ payloadJson }) => payloadJson)).toEqual(['"é"', '2']);
  },
);
