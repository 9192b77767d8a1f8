import { Binary, BSON, Decimal128, Double, Int32, Long, MongoClient, ObjectId } from 'mongodb';
import { programs, startMongodb, startReplicaSet } from '../sinks/servers/mongodb.js';
import { adminOf } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { describeWith } from '../support/programs.js';
import { runRelay } from '../support/relay.js';
import { eventually, range } from '../support/wait.js';
import { capturing, change, legacyTable } from './open-legacy.js';
import { scene } from './scene.js';

const hex = (n) => String(n).padStart(24, 'a');
const oid = (n) => new ObjectId(hex(n));
const decimal = (text) => Decimal128.fromString(text);
const UUID = '0190a6b2-7c1e-7abc-8def-0123456789ab';
const GUARD = { ferryboxHandedOver: { $ne: true } };

describeWith(programs, 'a monolith on MongoDB', () => {
  let [server, collections] = [undefined, 0];
  beforeAll(async () => {
    server = await startReplicaSet();
    await eventually(async () =>
      expect((await server.admin.command({ hello: 1 })).isWritablePrimary).toBe(true),
    );
  }, 120_000);
  afterAll(() => server?.remove());

  async function holding(documents, options = {}) {
    const collection = `things_${++collections}`;
    const things = await server.db.createCollection(collection);
    if (documents.length > 0) await things.insertMany(documents);
    const side = { url: server.url, collection, ...options };
    /** With the type of each value. */
    const stored = async (_id) =>
      exact(await things.findOne({ _id }, { promoteValues: false, promoteLongs: false }));
    return { things, side, stored, legacy: legacyTable(side) };
  }
  const exact = (document) => BSON.EJSON.serialize(document, { relaxed: false });
  const move = (legacy, legacyId, epoch) => legacy.moveFence([{ legacyId, epoch, floor: '0' }]);

  const SAMPLE = {
    _id: oid(1),
    owner: oid(2),
    at: new Date('2026-03-29T02:30:00.123Z'),
    price: decimal('1234567890123456789.10'),
    big: Long.fromString('9007199254740993'),
    small: new Int32(1),
    count: Long.fromInt(2),
    ratio: new Double(3),
    token: new BSON.UUID(UUID),
    raw: new Binary(Buffer.from([0, 255]), 128),
    code: '007',
    'a.b': 'dotted',
    address: {
      city: 'Oslo',
      since: new Date(0),
      'x.y': Long.fromInt(1),
      geo: [new Double(1), new Double(2)],
    },
    lines: [
      { _id: oid(3), price: decimal('1.50'), note: 'first' },
      { _id: oid(4), price: decimal('2'), note: 'second' },
    ],
    nothing: null,
  };

  test('a document is a row of exact texts, and goes back as it was', async () => {
    const { legacy, stored } = await holding([SAMPLE]);
    const row = (await legacy.read([hex(1)])).get(hex(1));
    expect({ ...row, address: JSON.parse(row.address), lines: JSON.parse(row.lines)[0] }).toEqual({
      _id: hex(1),
      owner: hex(2),
      at: '2026-03-29T02:30:00.123Z',
      price: '1234567890123456789.10',
      big: '9007199254740993',
      small: '1',
      count: '2',
      ratio: '3',
      token: UUID,
      raw: '00ff',
      code: '007',
      'a.b': 'dotted',
      nothing: null,
      address: { city: 'Oslo', since: '1970-01-01T00:00:00.000Z', 'x.y': '1', geo: [1, 2] },
      lines: { _id: hex(3), price: '1.50', note: 'first' },
    });
    await legacy.write([change(hex(1), 1, row)]);
    await legacy.write([
      change(hex(1), 2, {
        address: JSON.parse(row.address),
        lines: [{ price: 1.5 }, { price: 2 }],
      }),
    ]);
    expect(await stored(oid(1))).toEqual(exact(SAMPLE));
  });

  test('the bridge keeps each type, and the fields that it does not name', async () => {
    const { legacy, stored } = await holding([SAMPLE], { types: { due: 'date' } });
    const at = '2027-01-01T01:00:00.5+01:00';
    await legacy.write([
      change(hex(1), 1, {
        owner: hex(5),
        at,
        price: '0.10',
        big: 9007199254740995n,
        small: 2 ** 40,
        count: 3,
        ratio: 4,
        raw: 'ab',
        code: 8,
        'a.b': '$not.a.path',
        'address.city': 'Bergen',
        address: { since: at, zip: undefined },
        due: '2027-01-02',
        lines: [
          { _id: hex(4), price: 2.25 },
          { _id: hex(6), price: '3' },
        ],
      }),
      change(
        hex(7),
        1,
        {
          owner: hex(1),
          at,
          price: 5,
          count: 1,
          ratio: 1,
          token: UUID,
          fresh: 'text',
          'address.since': at,
        },
        true,
      ),
    ]);
    const date = new Date(at);
    const first = {
      ...SAMPLE,
      owner: oid(5),
      at: date,
      price: decimal('0.10'),
      big: Long.fromString('9007199254740995'),
      small: Long.fromNumber(2 ** 40),
      count: Long.fromInt(3),
      ratio: new Double(4),
      raw: new Binary(Buffer.from([0xab]), 128),
      code: '8',
      'a.b': '$not.a.path',
      address: { ...SAMPLE.address, city: 'Bergen', since: date },
      due: new Date('2027-01-02'),
      lines: [
        { _id: oid(4), price: decimal('2.25'), note: 'second' },
        { _id: oid(6), price: decimal('3') },
      ],
    };
    expect(await stored(oid(1))).toEqual(exact(first));
    expect(await stored(oid(7))).toEqual(
      exact({
        _id: oid(7),
        owner: oid(1),
        at: date,
        price: decimal('5'),
        count: Long.fromInt(1),
        ratio: new Double(1),
        token: SAMPLE.token,
        fresh: 'text',
        address: { since: date },
      }),
    );

    for (const bad of [
      { owner: 'nobody' },
      { at: '2027-01-01T00:00:00.0001Z' },
      { price: '1.'.padEnd(40, '1') },
      { ratio: '9007199254740993' },
      { due: 'soon' },
      { address: 'Oslo' },
      { 'lines.0.price': 1 },
      { lines: [{ price: 9 }] },
    ])
      await expect(
        legacy.write([change(hex(8), 1, {}), change(hex(1), 2, bad)]),
      ).rejects.toMatchObject({ name: 'Refusal' });
    expect([await stored(oid(1)), await stored(oid(8))]).toEqual([exact(first), null]);

    await legacy.write([change(hex(1), 2, { address: { 'x.y': 5 } })]);
    expect((await stored(oid(1))).address).toEqual(
      exact({ ...first.address, 'x.y': Long.fromInt(5) }),
    );
    await legacy.write([change(hex(1), 3, { address: new Map([['city', 'Rome']]) })]);
    expect((await stored(oid(1))).address).toEqual({ city: 'Rome' });
  });

  test('an _id of any type is paged, found and written again as it was', async () => {
    const keys = [
      7,
      Long.fromString('9007199254740993'),
      '8',
      hex(9),
      'a/b',
      { shop: 1, no: oid(1) },
      new BSON.UUID(UUID),
      oid(1),
      new Date(0),
    ];
    const { legacy, things, stored } = await holding(keys.map((_id) => ({ _id, n: 1 })));
    const pages = [];
    for await (const page of legacy.store.source.pages(2)) pages.push(page);
    const ids = pages.flatMap(({ entries }) => entries.map(({ row }) => legacy.store.idOf(row)));
    expect(ids).toHaveLength(keys.length);
    expect(ids).toEqual(
      expect.arrayContaining(['7', '9007199254740993', '8', hex(9), UUID, hex(1)]),
    );
    const wrong = [
      '07',
      '7.0',
      hex(1).toUpperCase(),
      '{"$gt":""}',
      '{"$regularExpression":{"pattern":"","options":""}}',
    ];
    expect([...(await legacy.read([...ids, ...wrong])).keys()].sort()).toEqual(ids.toSorted());
    expect(await legacy.read(wrong)).toEqual(new Map());

    await legacy.write(ids.map((id) => change(id, 1, null)));
    expect(await things.countDocuments()).toBe(0);
    await legacy.write(ids.map((id) => change(id, 2, { n: 2 })));
    for (const _id of keys) expect(await stored(_id)).toEqual(exact({ _id, n: 2 }));
    await things.insertOne({ _id: 8 });
    await expect(legacy.read(['8'])).rejects.toThrow('two documents');
  });

  test('a page reads no more of the collection than it gives', async () => {
    const { legacy, side } = await holding(range(300).map((n) => ({ _id: n })));
    await server.db.command({ profile: 2 });
    for await (const page of legacy.store.source.pages(100)) expect(page.entries).toHaveLength(100);
    await server.db.command({ profile: 0 });
    const reads = await server.db
      .collection('system.profile')
      .find({ 'command.find': side.collection })
      .toArray();
    expect(
      Math.max(
        ...reads.map(({ keysExamined, docsExamined }) => Math.max(keysExamined, docsExamined)),
      ),
    ).toBeLessThan(110);

    await expect(legacy.reserveId({})).rejects.toThrow('Have bridge.map give _id');
    await expect(legacy.reserveId({ _id: '5' })).rejects.toThrow('already');
    expect(await legacy.reserveId({ _id: '301' })).toBe('301');
    await expect(legacy.write([change('5', 1, {}, true)])).rejects.toThrow('already');
  });

  test('a write after a handover is reported, even once the record is back, and none of ours echoes', async () => {
    const { things, side, legacy } = await holding(range(3).map((n) => ({ _id: n, name: 'a' })));
    await expect(move(legacy, '1', 1)).rejects.toThrow('Call installFence()');
    await legacy.installFence();
    await expect(move(legacy, '1', 1)).rejects.toThrow('Call addCapture()');
    const feed = await capturing(side);
    const rename = async (filter) =>
      (await things.updateOne(filter, { $set: { name: String(Math.random()), 'at.secret': 1 } }))
        .matchedCount;

    expect(await rename({ _id: 1, ...GUARD })).toBe(1);
    await Promise.all([move(legacy, '1', 1), move(legacy, '2', 1)]);
    await legacy.write([
      change('1', 1, { name: 'b' }),
      change('3', 1, null),
      change('4', 1, {}, true),
    ]);
    expect([await rename({ _id: 1, ...GUARD }), await rename({ _id: 4, ...GUARD })]).toEqual([
      0, 0,
    ]);
    await rename({ _id: 1 });
    await things.deleteOne({ _id: 2 });
    await move(legacy, '1', 2);
    expect(await rename({ _id: 1, ...GUARD })).toBe(1);

    const { seen, strays, bridged } = await eventually(async () => {
      const page = await feed.peek();
      expect(page.changes.length).toBeGreaterThan(3);
      return {
        ...page,
        seen: page.changes.map(({ operation, legacyId }) => `${operation} ${legacyId}`),
      };
    });
    expect(seen).toEqual(['update 1', 'update 1', 'delete 2', 'update 1']);
    expect(bridged.map(({ operation, legacyId }) => `${operation} ${legacyId}`)).toEqual([
      'delete 3',
      'update 1',
      'insert 4',
    ]);
    expect(strays).toEqual([
      { legacyId: '1', what: 'update of "name"' },
      { legacyId: '2', what: 'delete' },
    ]);
    await expect(legacy.removeFence(false)).rejects.toThrow('owns 2');
    await legacy.removeFence(true);
    expect(await things.countDocuments({ ferryboxHandedOver: { $exists: true } })).toBe(0);
  });

  test("a handover gives way to the monolith's transaction, and ends one that a killed process has left", async () => {
    const { things, side, legacy } = await holding([{ _id: 1 }]);
    await capturing(side);
    await legacy.installFence();
    async function leaveOpen(appName) {
      const client = new MongoClient(server.url, { appName });
      defer(() => client.close());
      const session = client.startSession();
      session.startTransaction();
      await client
        .db()
        .collection(side.collection)
        .updateOne({ _id: 1 as any }, { $set: { by: appName } }, { session });
      return session;
    }
    const open = await leaveOpen('monolith');
    await expect(move(legacy, '1', 1)).rejects.toMatchObject({ name: 'LegacyBusy' });
    await open.commitTransaction();
    await leaveOpen('ferrybox-migration');
    await eventually(() => move(legacy, '1', 1));
    expect(await things.findOne()).toEqual({ _id: 1, by: 'monolith', ferryboxHandedOver: true });
  });

  test('a stream that cannot go on is a gap, and a missing collection is no empty one', async () => {
    const { things, side, legacy } = await holding([{ _id: 1 }]);
    const feed = await capturing(side);
    const gap = () =>
      eventually(async () => {
        const page = await feed.next();
        expect(page.gap).toBeDefined();
        return page;
      });
    await things.rename('elsewhere');
    await expect(feed.next()).rejects.toThrow('has no collection');
    await expect(legacy.read(['1'])).rejects.toThrow('has no collection');
    await server.db.collection('elsewhere').rename(side.collection);
    expect(await gap()).toMatchObject({ gap: expect.stringContaining('renamed'), strays: [] });

    await legacy.installFence();
    await move(legacy, '1', 1);
    await things.insertOne({ _id: 2 });
    await eventually(async () => expect((await feed.next()).seen).toEqual(['insert 2']));

    // A token from before the oplog's oldest entry. It begins with its time.
    const { token, identity } = JSON.parse(feed.position);
    feed.position = JSON.stringify({
      token: { _data: token._data.replace(/^82.{8}/, '8200000001') },
      identity,
    });
    expect(await gap()).toMatchObject({
      gap: expect.stringContaining('oplog'),
      strays: [{ legacyId: null }],
    });
    await things.insertOne({ _id: 3 });
    await eventually(async () => expect((await feed.next()).seen).toEqual(['insert 3']));
  });

  test('a restore that takes back a change is a gap, although the stream goes on', async () => {
    const { things, side } = await holding([{ _id: 1 }]);
    const feed = await capturing(side);
    const marks = server.db.collection(`${side.collection}_ferrybox`);
    const backup = await marks.find().toArray();
    await things.insertOne({ _id: 2 });
    await eventually(async () => expect((await feed.next()).seen).toEqual(['insert 2']));
    await (await feed.open()).install();
    expect((await feed.next()).gap).toBeUndefined();

    await marks.deleteMany();
    await expect(feed.next()).rejects.toThrow('Call addCapture() again');
    await marks.insertMany(backup);
    expect((await feed.next()).gap).toContain('gone back in time');
    expect((await feed.next()).gap).toBeUndefined();
  });

  test('a boolean that comes as text is a boolean in a new document too', async () => {
    const { legacy, things } = await holding([{ _id: 1, active: true }]);
    await legacy.write([change('2', 1, { active: 'false' }, true)]);
    expect(await things.findOne({ _id: 2 })).toEqual({ _id: 2, active: false });
  });

  test('JSON text is a document or an array where the field is one, in a new document too', async () => {
    const sample = {
      ...SAMPLE,
      address: { city: 'Oslo', since: new Date(0) },
      tags: ['[1]'],
      none: [],
      memo: '{"a":1}',
    };
    const { legacy, stored } = await holding([sample, { _id: oid(2), address: null }], {
      types: { extra: 'json', 'extra.at': 'date' },
    });
    const { address, lines, tags, none, memo } = (await legacy.read([hex(1)])).get(hex(1));
    const columns = {
      address,
      lines,
      tags,
      none,
      memo,
      extra: '{"at":"2027-01-02"}',
      fresh: '[1]',
    };
    await legacy.write([change(hex(2), 1, columns), change(hex(3), 1, columns, true)]);
    for (const _id of [oid(2), oid(3)]) {
      expect(await stored(_id)).toEqual(
        exact({
          _id,
          address: sample.address,
          lines: sample.lines,
          tags: ['[1]'],
          none: [],
          memo,
          extra: { at: new Date('2027-01-02') },
          fresh: '[1]',
        }),
      );
    }
    for (const bad of [{ extra: 'text' }, { lines: '[9007199254740993]' }])
      await expect(legacy.write([change(hex(4), 1, bad, true)])).rejects.toMatchObject({
        name: 'Refusal',
      });
  });

  test('people are migrated lazily, followed through a drop, bridged, and a stray write shows in the status', async () => {
    const person = (n, more = {}) => ({
      _id: oid(n),
      full_name: `P${n}`,
      visits: Long.fromInt(0),
      secret: 'kept',
      ...more,
    });
    const { things, side, stored } = await holding(range(4).map((n) => person(n)));
    const { db, people, idOf, write, migration } = await scene({}, { legacy: side });
    const names = () => db.column('select name from people order by 1');
    const admin = adminOf(db);
    const problem = async () => (await admin.captures())[0].problem;
    await people.addCapture();
    await things.insertOne(person(5), { writeConcern: { w: 1 } });
    expect(await people.ensureMigrated(hex(5))).toBe(await idOf(hex(5)));
    expect(await people.ensureMigrated('nobody')).toBeUndefined();
    expect(await people.import()).toMatchObject({ imported: 4, present: 1 });

    await things.drop();
    await runRelay(db, { follower: people.follower(), bridge: people.bridge() });
    await eventually(async () => expect(await problem()).toContain('has no collection'));
    expect(await names()).toHaveLength(5);
    await things.insertMany([person(1, { full_name: 'One' }), person(2)]);
    await eventually(async () =>
      expect([await names(), await problem()]).toEqual([['One', 'P2'], null]),
    );

    const cutOver = people.cutOver();
    await cutOver.installFence();
    expect(await cutOver.handOver({ flag: () => true })).toMatchObject({ failed: 0 });
    await write('fresh', { name: 'Fresh' });
    await write(await idOf(hex(1)), { visits: 2, bossId: 'fresh' });
    await db.drained('bridge');
    const [fresh] = await migration.ids.toLegacy('person', ['fresh']);
    expect(await stored(oid(1))).toEqual(
      exact(
        person(1, {
          full_name: 'One',
          visits: Long.fromInt(2),
          boss: new ObjectId(fresh),
          ferryboxHandedOver: true,
        }),
      ),
    );

    await things.updateOne({ _id: oid(2) }, { $set: { full_name: 'Stray' } });
    await eventually(async () => expect(await problem()).toContain('strayWrites()'));
    const strays = await people.strayWrites();
    expect(strays).toMatchObject([{ legacyId: hex(2), what: 'update of "full_name"' }]);
    await db.drained();
    expect(await names()).toEqual(['Fresh', 'One', 'P2']);
    await people.dismissStrayWrites(strays);
    expect(await problem()).toBeNull();
  });

  test('a standalone server is imported, and says why it cannot be followed or written', async () => {
    const alone = await startMongodb();
    defer(alone.remove);
    await alone.withDb((db) => db.collection('people').insertOne({ full_name: 'A', visits: 1 }));
    const { people } = await scene({}, { legacy: { url: alone.url, collection: 'people' } });
    expect(await people.import()).toMatchObject({ imported: 1 });
    await expect(people.addCapture()).rejects.toThrow('Make it a replica set');
    await expect(people.cutOver().installFence()).rejects.toThrow('Make it a replica set');
  }, 120_000);
});
