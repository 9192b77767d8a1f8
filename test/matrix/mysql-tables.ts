import { event } from '../support/sinks.js';
import { fromPayload, mirrorOf } from './mysql-support.js';

const TOMBSTONE = { tombstone: true };
let tables = 0;

export function tableFeatures(serverOf) {
  async function table(definition, names, more = {}) {
    const [{ rows, url }, name] = [serverOf(), `t${++tables}`];
    await rows(`create table ${name} ${definition}`);
    const columns = Array.isArray(names) ? fromPayload(names) : names;
    const values = async (what = '*') =>
      (await rows(`select ${what} from ${name} order by 1`)).map(Object.values);
    return { name, rows, values, ...mirrorOf(url, name, columns, more) };
  }

  test("only an event's own times are cut to fit", async () => {
    const { send, values, compare } = await table(
      '(id int primary key, a datetime, b datetime(3), c date, d text)',
      { id: 'seq', a: 'recorded_at', b: 'recorded_at', c: 'recorded_at', d: 'recorded_at' },
    );
    const sent = event('a');
    expect([await send(sent), await compare(sent)]).toEqual(['confirmed', []]);
    expect(await values('a, b, c, d')).toEqual([
      ['2026-01-31 12:00:01', '2026-01-31 12:00:01.654', '2026-01-31', sent.recordedAt],
    ]);
  });

  test('a null is never replaced by the time or a number', async () => {
    const { send } = await table(
      '(id int primary key, at timestamp not null, n int auto_increment unique)',
      ['id', 'at', 'n'],
    );
    const row = { id: 1, at: '2026-01-31', n: 1 };
    expect(await send(event('a', { ...row, at: null }))).toMatch(/^Refusal.*"at" cannot be null/);
    expect(await send(event('a', { ...row, n: null }))).toMatch(/^Refusal.*"n" cannot be null/);
  });

  test("a captured null of JSON's own stays one", async () => {
    const { send, values, compare } = await table('(id int primary key, j json)', ['id', 'j']);
    const metadataJson = '{"literals": {"j": {"kind": "json", "text": "null"}}}';
    const sent = event('a', { id: 1, j: null }, { metadataJson });
    expect([await send([sent, event('b', { id: 2, j: null })]), await compare(sent)]).toEqual([
      'confirmed',
      [],
    ]);
    expect(await values('j')).toEqual([[null], ['null']]);
  });

  test('a value that the column no longer holds is reported, and is not for a repair', async () => {
    const { send, compare, rows, name } = await table('(id int primary key, t time(1))', [
      'id',
      't',
    ]);
    const sent = event('a', { id: 1, t: '23:59:59.9' });
    await send(sent);
    await rows(`alter table ${name} modify t time`);
    expect(await compare(sent)).toMatchObject([
      { beyondRepair: true, detail: expect.stringContaining('The column t cannot hold') },
    ]);
  });

  test('a generated column is compared and not written', async () => {
    const { send, values, compare } = await table(
      '(id int primary key, n int, twice int as (n * 2) stored, thrice int as (n * 3) virtual)',
      ['id', 'n', 'twice', 'thrice'],
    );
    const sent = event('a', { id: 1, n: 2, twice: 4, thrice: 6 });
    expect([await send(sent), await compare(sent)]).toEqual(['confirmed', []]);
    const wrong = event('a', { id: 1, n: 3, twice: 6, thrice: 0 });
    expect(await send(wrong)).toMatch(/^Refusal.*another value for the column "thrice"/);
    expect(await values()).toEqual([[1, 2, 4, 6]]);
  });

  test('a row moves between partitions', async () => {
    const { send, values } = await table(
      '(id int, part int, primary key (id, part)) partition by hash (part) partitions 2',
      ['id', 'part'],
    );
    for (const part of [1, 2]) expect(await send(event('a', { id: 1, part }))).toBe('confirmed');
    expect(await values()).toEqual([[1, 2]]);
  });

  describe('a column that no event fills', () => {
    test('is an outage when its counter has run out', async () => {
      const { send, rows, name } = await table(
        '(id int primary key, n int auto_increment unique) auto_increment = 2147483647',
        ['id'],
      );
      expect(await send(event('a', { id: 1 }))).toBe('confirmed');
      const next = event('b', { id: 2 });
      for (const events of [next, [next, event('c', { id: 3 })]])
        expect(await send(events)).toMatch(/^Outage.*"n" .* has run out of numbers/);
      await rows(`alter table ${name} modify n bigint auto_increment`);
      expect(await send(next)).toBe('confirmed');
    });

    test.each([
      'n int default -1 check (n > 0)',
      'n int default -1, check (n > 0)',
      `n char(3) default (concat('too long', connection_id()))`,
    ])('is an outage when its default fails: %s', async (column) => {
      const { send } = await table(`(id int primary key, ${column})`, ['id']);
      expect(await send(event('a', { id: 1 }))).toMatch(/^Outage.*No event fills "n"/);
    });

    test.each(['n int default 5, check (id < n)', 'n tinyint as (id * 100) stored'])(
      'fails only the event when that has a part in it: %s',
      async (column) => {
        const { send } = await table(`(id int primary key, ${column})`, ['id']);
        expect(await send(event('a', { id: 9 }))).toMatch(/^Refusal/);
        expect(await send(event('b', { id: 1 }))).toBe('confirmed');
      },
    );
  });

  describe('a path that an event lacks', () => {
    const DEFINITION = `(id int primary key, city text, tier varchar(9) not null default 'basic')`;
    const COLUMNS = { id: 'payload.id', city: 'payload.home.city', tier: 'payload.tier' };
    const full = (id) => event(`k${id}`, { id, home: { city: 'Oslo' }, tier: 'gold' });

    test('gives a new row the default, and never wipes a value', async () => {
      const { send, values, compare } = await table(DEFINITION, COLUMNS);
      const bare = [event('k1', { id: 1 }), event('k1', { id: 1, home: {} })];
      for (const sent of bare) expect(await send([sent, full(2)])).toBe('confirmed');
      expect(await compare(bare[1])).toEqual([]);
      expect(await send(event('k2', { id: 2, tier: 'gold' }))).toMatch(
        /^Refusal.*no "payload.home.city".*the column "city".*"optional"/,
      );
      expect(await send(event('k2', { id: 2, home: null }))).toMatch(/^Refusal.*column "tier"/);
      expect(await values()).toEqual([
        [1, null, 'basic'],
        [2, 'Oslo', 'gold'],
      ]);
      expect(await send(event('k2', { id: 2, home: null, tier: 'gold' }))).toBe('confirmed');
      expect(await values('city')).toEqual([[null], [null]]);
    });

    test('is refused if the event has nearly that path', async () => {
      const { send } = await table(DEFINITION, { ...COLUMNS, city: 'payload.home.ctiy' });
      expect(await send(full(1))).toMatch(/^Refusal.*while it has "payload.home.city"/);
    });

    test('keeps nothing of another key whose row it takes over', async () => {
      const { send, values } = await table(DEFINITION, COLUMNS);
      await send([full(1), full(2)]);
      const heirs = [event('a', { id: 1 }), event('k2', {}, TOMBSTONE), event('b', { id: 2 })];
      expect(await send(heirs)).toBe('confirmed');
      expect(await values('city, tier')).toEqual(Array(2).fill([null, 'basic']));
    });

    test('puts an optional column back to its default, which verify expects', async () => {
      const optional = ['city', 'tier'];
      const { send, values, compare, sink } = await table(DEFINITION, COLUMNS, { optional });
      await send([full(1), full(2)]);
      const bare = event('k1', { id: 1 });
      expect(await compare(bare)).toMatchObject([{ detail: 'The row differs in city, tier.' }]);
      expect([await send([bare, full(2)]), await compare(bare)]).toEqual(['confirmed', []]);
      expect(await values()).toEqual([
        [1, null, 'basic'],
        [2, 'Oslo', 'gold'],
      ]);
      expect(sink.reader.paths).toEqual(['payload.id']);
    });

    test('leaves alone a column that was added since, when the event comes again', async () => {
      const { send, rows, name, values } = await table('(id int primary key, n int)', ['id', 'n']);
      const old = event('a', { id: 1, n: 1 });
      await send(old);
      await rows(`alter table ${name} add must int not null, add may int`);
      await rows(`update ${name} set must = 7, may = 8, n = 0`);
      const wider = mirrorOf(serverOf().url, name, fromPayload(['id', 'n', 'must', 'may']));
      expect([await wider.send(old), await wider.compare(old)]).toEqual(['confirmed', []]);
      expect(await values()).toEqual([[1, 1, 7, 8]]);
      expect(await wider.send(event('b', { id: 2 }))).toMatch(/^Refusal.*"must" needs a value/);
    });
  });

  describe('a primary key that is spelled in two ways', () => {
    test.each([
      ['varchar(9) collate utf8mb4_general_ci', 'Ada', 'ADA'],
      ['varchar(9) collate utf8mb4_bin', 'Ada', 'Ada '],
      ['datetime(6)', '2026-01-31T12:00:00.1Z', '2026-01-31T13:00:00.100+01:00'],
      ['time', '1:30', '01:30:00'],
      ['decimal(5,2)', '-0.0', '0'],
    ])('in %s raises no alarm, and a repeat removes no live row', async (type, before, after) => {
      const { send, values, compare, list } = await table(`(id ${type} primary key, n int)`, [
        'id',
        'n',
      ]);
      await send(event('old', { id: before, n: 1 }));
      const events = [event('old', { id: before }, TOMBSTONE), event('new', { id: after, n: 2 })];
      for (const sent of [...events, events[0]]) expect(await send(sent)).toBe('confirmed');
      expect([await compare(events), await values('n')]).toEqual([[], [[2]]]);
      expect(await list()).toMatchObject([{ key: 'new' }]);
    });

    test('keeps its row, with the columns that are not mapped', async () => {
      const { send, values, rows, name } = await table(
        '(id varchar(9) collate utf8mb4_general_ci primary key, note text)',
        ['id'],
      );
      await send(event('a', { id: 'Ada' }));
      await rows(`update ${name} set note = 'mine'`);
      expect(await send(event('a', { id: 'ADA' }))).toBe('confirmed');
      expect(await values()).toEqual([['ADA', 'mine']]);
    });

    test('is found under the spelling that release 0.1 recorded', async () => {
      const { send, values, rows, name, compare, list } = await table(
        '(id datetime(6) primary key, n int, note text)',
        ['id', 'n'],
      );
      const id = '2026-01-31T12:00:00.100Z';
      const [older, newer] = [event('a', { id, n: 1 }), event('b', { id, n: 2 })];
      await send(newer);
      await rows(`update ${name} set note = 'mine'`);
      await rows(`update ${name}_versions set row_key = replace(row_key, '.100000', '.100')`);
      expect([await compare(newer), await send(older)]).toEqual([[], 'confirmed']);
      expect([await values('n'), await list()]).toMatchObject([[[2]], [{ key: 'b' }]]);
      await send(event('b', { id, n: 3 }));
      expect(await values('n, note')).toEqual([[3, 'mine']]);
    });
  });
}
