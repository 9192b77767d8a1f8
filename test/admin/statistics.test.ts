import { readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { migrate } from 'ferrybox/relay';
import { adminOf } from '../support/admin.js';
import { connectTo, outboxDatabase } from '../support/database.js';
import { recorder, runRelay } from '../support/relay.js';
import { withRoles } from '../support/roles.js';
import { eventually } from '../support/wait.js';

/** The columns whose statistics hold this text. */
const holding = (db, text) =>
  db.column(
    `select tablename || '.' || attname from pg_stats
     where schemaname in ('outbox', 'public') and concat(most_common_vals, histogram_bounds) like '%' || $1 || '%' order by 1`,
    [text],
  );

const PEOPLE = `select count(outbox.append('person', 'person/' || n, to_jsonb('p' || n || '@example.com'),
  metadata => jsonb_build_object('by', 'p' || n || '@example.com'))) from generate_series(1, 20) n`;

const stores = (url) => ({
  people_log: { sink: 'postgres', url, types: ['person'], table: 'people_log', mode: 'log' },
  people: { sink: 'postgres', url, types: ['person'], table: 'people', mode: 'mirror' },
});

test('payloads, metadata and errors stay out of the statistics of the outbox, a log and a mirror', async () => {
  const db = await outboxDatabase();
  const before = ({ payloadJson }) => Promise.reject(new Error(`No mailbox ${payloadJson}`));
  await runRelay(db, { ...stores(db.url), mail: { sink: recorder({ batchSize: 1, before }) } });
  await db.rows(PEOPLE);
  await eventually(async () => expect(await db.count('outbox.errors')).toBe(20));
  for (const store of ['people_log', 'people']) await db.drained(store);
  await db.rows('analyze');
  expect(await holding(db, 'person/1')).toContain('events.key');
  expect(await holding(db, '@example.com')).toEqual([]);
});

test('an erasure reaches the statistics of a mirror with columns, of its indexes and of its versions', async () => {
  const db = await outboxDatabase();
  await db.rows(
    'create table people (email text primary key); create index lowered on people (lower(email))',
  );
  const destinations = { people: { ...stores(db.url).people, columns: { email: 'payload' } } };
  await runRelay(db, destinations);
  await db.rows(PEOPLE);
  await db.drained();
  await db.rows('analyze people, people_versions');
  expect(await holding(db, 'p1@example.com')).toEqual([
    'lowered.lower',
    'people.email',
    'people_versions.row_key',
  ]);
  await adminOf(db, destinations).erase({ keys: ['person/1'] });
  expect(await holding(db, 'p1@example.com')).toEqual([]);
});

describe('statistics that 0.1.0 let be collected', () => {
  /** Its owner is no superuser, who could have deleted them from the catalog. */
  async function oldOutbox() {
    const { db, urls } = await withRoles([]);
    const dump = readFileSync(new URL('../releases/0.1.0.sql.gz', import.meta.url));
    await db.rows('grant create on schema public to public');
    const owner = connectTo(urls.owner);
    await (await owner.session()).query(gunzipSync(dump).toString());
    await owner.rows(`${PEOPLE};
      update outbox.deliveries set last_error = 'p1@example.com' where not processed;
      insert into outbox.errors select 'main', seq, payload::text, false from outbox.events where type = 'person';
      analyze outbox.events, outbox.deliveries, outbox.errors`);
    expect(await holding(owner, 'p1@example.com')).toEqual([
      'deliveries.last_error',
      'errors.error',
      'events.metadata',
      'events.payload',
    ]);
    return owner;
  }

  test('are dropped by the migration', async () => {
    const db = await oldOutbox();
    await migrate({ database: db.url });
    expect(await holding(db, '@example.com')).toEqual([]);
  });

  test("lose what is erased, where a user's view keeps the migration from dropping them", async () => {
    const db = await oldOutbox();
    await db.rows('create view payloads as select payload from outbox.events');
    await migrate({ database: db.url });
    expect(await holding(db, 'p1@example.com')).toEqual(['events.payload']);
    await adminOf(db).erase({ keys: ['person/1'], waitMs: 0 });
    expect(await holding(db, 'p1@example.com')).toEqual([]);
  });

  test.each([
    ['that is sent the erasure', false],
    ['whose events were pruned', true],
  ])('are cleared by an erasure in a log and a mirror %s', async (_, pruned) => {
    const db = await outboxDatabase();
    await runRelay(db, stores(db.url));
    await db.rows(PEOPLE);
    await db.drained();
    await db.rows(`alter table people_log alter payload set statistics -1, alter metadata set statistics -1;
      alter table people alter payload set statistics -1;
      create view report as select payload from people_log;
      analyze people_log, people`);
    expect(await holding(db, 'p1@example.com')).toHaveLength(3);
    const admin = adminOf(db, stores(db.url));
    if (pruned) await admin.prune({ olderThan: '0s' });

    const report = await admin.erase({ keys: ['person/1'] });
    expect(report.stores).toMatchObject([{ pending: null }, { pending: null }]);
    expect(await holding(db, 'p1@example.com')).toEqual([]);
    await db.rows('analyze');
    expect(await holding(db, '@example.com')).toEqual(['people_log.payload']);
    expect(await db.count('report')).toBe(20);
  });
});
