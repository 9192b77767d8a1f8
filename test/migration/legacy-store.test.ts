import { importRows, listCaptures, Migration } from 'ferrybox/migration';
import pg from 'pg';
import { adminOf } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { recorder, runRelay } from '../support/relay.js';
import { eventually, gate, range } from '../support/wait.js';
import { ownStore } from './own-store.js';
import { monolith, personEntity, scene } from './scene.js';

async function following(size = 3) {
  const old = ownStore(size);
  const service = await scene({}, { legacy: old.store });
  const admin = adminOf(service.db);
  const problem = async () => (await admin.captures())[0]?.problem;
  const names = async () => (await service.asLegacy()).map(({ full_name }) => full_name);
  return { ...old, ...service, monolithWrites: old.write, problem, names };
}

test("a store of the user's own is imported, followed, handed over and bridged", async () => {
  const { db, people, rows, monolithWrites, write, idOf, names } = await following();
  await people.addCapture();
  await people.import();
  const mail = recorder();
  await runRelay(db, {
    follower: people.follower(),
    bridge: people.bridge(),
    mail: { sink: mail, types: ['*'], sideEffect: true, from: 'now' },
  });
  monolithWrites('1', { full_name: 'One' });
  await eventually(async () => expect(await names()).toEqual(['One', 'P2', 'P3']));

  const cutOver = people.cutOver();
  await cutOver.installFence();
  expect(await cutOver.handOver({ flag: () => true })).toMatchObject({ toNew: 3, failed: 0 });
  await write(await idOf(2), { name: 'Two' });
  await db.drained();
  expect(rows.get('2').full_name).toBe('Two');
  expect(mail.received.map(({ type }) => type)).toEqual(['person.saved']);
});

test("type parsers of the application's change no import and no handover", async () => {
  const { store, rows } = ownStore(2);
  let pool;
  const { people, write, idOf } = await scene({}, { legacy: store }, ({ url }) => {
    pool = new pg.Pool({ connectionString: url, types: { getTypeParser: () => String } as any });
    defer(() => pool.end());
    return pool;
  });
  const plain = () => importRows({ db: pool, source: [{ id: 'a' }], type: 'thing', key: 'id' });
  await plain();
  expect(await plain()).toMatchObject({ present: 1, rejected: 0 });

  await idOf(1);
  expect(await people.import()).toMatchObject({ imported: 2 });
  const cutOver = people.cutOver();
  await cutOver.installFence();
  expect(await cutOver.handOver({ flag: () => true })).toMatchObject({ toNew: 2, failed: 0 });
  expect(await cutOver.owners()).toEqual({ legacy: 0, moving: 0, new: 2 });
  await write(await idOf(1), { name: 'One' });
  expect(await cutOver.handOver({ flag: () => false })).toMatchObject({ toLegacy: 2, failed: 0 });
  expect(rows.get('1').full_name).toBe('One');
});

test('of two relays that have read the same changes, one appends them', async () => {
  const { db, people, state, monolithWrites, names } = await following();
  await people.addCapture();
  await people.import();
  for (const n of range(5)) monolithWrites('1', { full_name: `V${n}` });
  const both = gate();
  let reading = 0;
  state.beforeAnswer = () => (++reading === 2 && both.open(), both.opened);
  const relays = await Promise.all(
    range(2).map(() => runRelay(db, { follower: people.follower() }, { leaseMs: 1000 })),
  );
  await both.opened;
  await eventually(async () => expect(await names()).toEqual(['V5', 'P2', 'P3']));
  await relays[0].stop();
  monolithWrites('1', { full_name: 'Last' });
  await eventually(async () => expect(await names()).toEqual(['Last', 'P2', 'P3']));
  await relays[1].stop();
  expect(await db.count("outbox.events where type = 'legacy.people'")).toBe(6);
});

test('status and the doctor say when nothing is captured, copied or caught up', async () => {
  const { db, people, state, rows, problem, names } = await following();
  const says = (words) =>
    eventually(async () =>
      expect(await problem()).toEqual(words && expect.stringContaining(words)),
    );
  await people.import();
  const relay = await runRelay(db, { follower: people.follower() });
  await says('Call addCapture()');

  // What has changed before the capture is found by a pass.
  rows.delete('1');
  rows.set('2', { ...rows.get('2'), full_name: 'Missed' });
  await people.addCapture();
  await eventually(async () => expect(await names()).toEqual(['Missed', 'P3']));
  await says(null);

  state.beforeAnswer = () => Promise.reject(new Error('No entry with s3cret-word'));
  await says('cannot be copied: No entry with');
  expect(JSON.stringify([await problem(), relay.logs])).not.toContain('s3cret-word');
  state.beforeAnswer = () => new Promise((resolve) => setTimeout(resolve, 20));
  state.page = { behindMs: 120_000 };
  await says('seconds behind');
  state.page = {};
  await says(null);

  await relay.stop();
  await db.rows("update outbox.feeds set held_until = now() - interval '1 minute'");
  await says('No relay has copied');
  expect((await adminOf(db).doctor()).findings).toContainEqual(
    expect.objectContaining({ check: 'captures' }),
  );
  expect(await listCaptures({ database: db.url })).toMatchObject([
    { table: 'people', type: 'legacy.people', active: false },
  ]);
  await people.removeCapture();
  await says(undefined);
});

test('a follower that would get none of the changes takes none', async () => {
  const { db, people, problem } = await following();
  for (const options of [{ imports: false }, { sideEffect: true }])
    expect(() => people.follower(options)).toThrow('must take imports');
  await people.addCapture();
  const astray = await runRelay(
    db,
    { follower: people.follower() },
    { schema: 'other', migrate: true },
  );
  await eventually(async () => expect(JSON.stringify(astray.logs)).toContain('different outboxes'));
  await astray.stop();
  await runRelay(db, { follower: people.follower({ types: ['other'] }) });
  await eventually(async () => expect(await problem()).toContain('Leave out its types'));
});

test('a store that lacks a part is refused, and PostgreSQL is captured by the command', async () => {
  const old = await monolith(1);
  const entity = (legacy) =>
    new Migration({ db: old.pool }).entity(personEntity(old.url, { legacy }));
  expect(() => entity({ ...ownStore(0).store, fence: {} })).toThrow('has no fence.install');
  expect(() => entity({ url: old.url, collection: 'people' })).toThrow('mongodb://');
  expect(() => entity({ url: old.url, table: 'people' })).toThrow('legacy.key');
  await expect((await scene(old)).people.addCapture()).rejects.toThrow('ferrybox capture');
});
