import { adminOf } from '../support/admin.js';
import { outboxDatabase } from '../support/database.js';
import { runRelay } from '../support/relay.js';

test.each([['log'], ['mirror'], ['mirror', { id: 'payload.n', version: 'key_version' }]])(
  'a %s is verified and repaired',
  async (...[mode, columns]) => {
    const db = await outboxDatabase();
    const main = { sink: 'postgres', url: db.url, table: 'copies', mode, types: ['*'], columns };
    if (columns) await db.rows('create table copies (id text primary key, version int)');
    await runRelay(db, { main });
    await db.appendSeries(6000);
    await db.drained();
    const admin = adminOf(db, { main });
    expect(await admin.verify({ destination: 'main' })).toMatchObject({
      matches: true,
      checked: 6000,
    });
    await db.rows(`delete from copies where ${columns ? `id = '7'` : `key = 'k7'`}`);
    expect(await admin.verify({ destination: 'main', repair: true })).toMatchObject({
      missing: 1,
      redriven: 1,
      unexpected: 0,
    });
    await db.drained();
    expect(await admin.verify({ destination: 'main' })).toMatchObject({ matches: true });
  },
);
