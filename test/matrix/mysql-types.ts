import { event } from '../support/sinks.js';
import { fromPayload, mirrorOf } from './mysql-support.js';

const text = JSON.stringify;
const same = (...numbers) => Object.fromEntries(numbers.map((number) => [number, number]));
const sameText = (...texts) => Object.fromEntries(texts.map((one) => [text(one), one]));
const texts = (...all) => all.map((one) => text(one));
const shape = (type, coordinates, more = {}) => text({ type, coordinates, ...more });
const RING = JSON.parse('[[0, 0], [1, 0], [1, 1], [0, 0]]');

const integers = (name, bits) => {
  const half = 2n ** BigInt(bits - 1);
  return [
    [name, same(`${-half}`, `${half - 1n}`), [`${half}`, `${-half - 1n}`, '0.5']],
    [`${name} unsigned`, same('0', `${2n * half - 1n}`), ['-1', `${2n * half}`]],
  ];
};

// A type; each JSON value that it takes, with what it then holds; and those that it refuses.
// prettier-ignore
const BOTH: any[] = [
  ...Object.entries({ tinyint: 8, smallint: 16, mediumint: 24, int: 32, bigint: 64 }).flatMap(([name, bits]) => integers(name, bits)),
  ['integer', { '2.0': '2', '"12"': '12', '"1e3"': '1000', '"-0.0"': '0' }, [...texts('', ' 1', '1x', '01234', '0x10', 'NaN'), '[1]']],
  ['int(5) zerofill', { 42: '00042', '"00043"': '00043' }, ['-1']],
  ['boolean', { true: '1', false: '0' }, texts('yes')],
  ['bit(1)', { true: '1', 0: '0' }, ['2'], 'v + 0'],
  ['bit(8)', same('255'), ['256', '"00000101"', '"10000001"'], 'v + 0'],
  ['bit(64)', same('18446744073709551615'), ['-1', '18446744073709551616'], 'v + 0'],
  ['decimal(10,2)', { '99999999.99': '99999999.99', '"1.500"': '1.50' }, ['0.004', '0.005', '99999999.995', '100000000', '"Infinity"']],
  ['decimal(65,30)', same(`-${'9'.repeat(35)}.${'9'.repeat(30)}`), [`0.${'0'.repeat(30)}1`]],
  ['decimal', same('9999999999'), ['0.5']],
  ['float', { 0.1: '0.10000000149011612', 16777216: '16777216', '"-3.4e38"': '-3.3999999521443642e38' },
    ['16777217', '0.123456789', ...texts('1e39', '1e-46', 'NaN')], 'v + 0e0'],
  ['float(7,2)', same('1234.50'), ['0.004', '100000']],
  ['double', { ...same('0.30000000000000004'), [`17976931348623157${'0'.repeat(292)}`]: '1.7976931348623157e308', [`0.${'0'.repeat(323)}5`]: '5e-324' },
    ['9007199254740993', '0.10000000000000000001', ...texts('1e309', '1e-400', 'Infinity')]],
  ['double(20,2)', same('0.10'), ['0.004']],
  ['date', { ...sameText('0001-01-01', '9999-12-31', '2024-02-29', '1582-10-10'), '"2026-01-31T00:00:00Z"': '2026-01-31' },
    [...texts('01/02/03', '2026-02-29', '2026-01-31T12:00:00', '2026-01-31T00:00:00.0000001', '2026-01-31T00:00:00+02:00', 'now', 'infinity', '0044-03-15 BC', '10000-01-01'), '20260131']],
  ['time', { ...sameText('23:59:59', '24:00:00', '-838:59:59'), '"1:30"': '01:30:00', '"12:00:00.000"': '12:00:00' },
    texts('23:59:59.9', '12:00:00.4', '839:00:00', '12:00:00+02', '12:00:00Z', '1234', '12:60:00', '1 day 02:00:00', '2026-01-31T12:00:00')],
  ['time(6)', sameText('23:59:59.999999', '-00:00:00.000001'), texts('23:59:59.9999999')],
  ['datetime', { '"2026-01-31T23:30:00-08:00"': '2026-02-01 07:30:00', '"2026-01-31T23:30:00+0530"': '2026-01-31 18:00:00', '"2026-01-31 23:30:00-08"': '2026-02-01 07:30:00',
    '"1890-01-01T00:00:00+00:19:32"': '1889-12-31 23:40:28', '"2026-01-31T12:00:00.000Z"': '2026-01-31 12:00:00', '"2026-01-31"': '2026-01-31 00:00:00', '"2026-03-29T02:30"': '2026-03-29 02:30:00' },
    texts('2026-12-31T23:59:59.9Z', '2026-01-31 12:00:00.4+02', '2016-12-31T23:59:60Z', '9999-12-31T23:00:00-08:00', '2026-02-30T12:00:00+01:00', '2026-01-31 12:00:00 PST', '01.02.03')],
  ['datetime(6)', sameText('9999-12-31 23:59:59.999999', '0001-01-01 00:00:00.000001'), texts('2026-01-31T12:00:00.1234567Z')],
  ['timestamp(3) null', { '"2038-01-18T19:14:07.999-08:00"': '2147483647.999', '"1970-01-01T00:00:01"': '1.000' },
    texts('1970-01-01T00:00:00Z', '1969-12-31T23:59:59Z', '2107-01-01T00:00:00Z', '2026-01-31T12:00:00.1234Z'), 'unix_timestamp(v)'],
  ['year', same('1901', '2155'), ['70', '1900', '2156', '2026.5', '"2026-01-31"']],
  ['char(3)', sameText('', ' a', 'a\t', '🎉🎉🎉'), texts('a ', ' ', 'abcd')],
  ['varchar(3)', { ...sameText('', 'a  ', "\\'?", 'e\u0301'), 12: '12', '[1]': '[1]' }, texts('abcd', 'abc ', 'abc\n')],
  ['tinytext', sameText('x'.repeat(255)), texts('é'.repeat(128), `${'x'.repeat(255)} `)],
  ['text', sameText('x'.repeat(65_535)), texts('x'.repeat(65_536), `${'x'.repeat(65_535)}\n`)],
  ...['mediumtext', 'longtext'].map((type) => [type, { ...sameText('\ufeff\uffff\r\n '), ...same('1.10', '{"a": 9007199254740993}') }, []]),
  ['varchar(3) charset ascii', sameText('a~'), texts('é')],
  ['varchar(3) charset latin1', sameText('é€\u0081'), texts('日', '\u0080')],
  ...['utf8mb3', 'ucs2'].map((set) => [`varchar(3) charset ${set}`, sameText('日'), texts('🎉')]),
  ...['utf16', 'utf32'].map((set) => [`varchar(3) charset ${set}`, sameText('日🎉 '), []]),
  ['varchar(3) charset sjis', sameText('日\\'), texts('¥')],
  ['varchar(3) charset cp932', sameText('日'), texts('\u6661')],
  ['binary(2)', { '"é"': 'C3A9' }, texts('a', '', 'abc'), 'hex(v)'],
  ['varbinary(2)', { '"a "': '6120', '""': '' }, texts('ab '), 'hex(v)'],
  ['tinyblob', { '"🎉"': 'F09F8E89' }, texts(`${'x'.repeat(255)} `), 'hex(v)'],
  ...['blob', 'mediumblob', 'longblob'].map((type) => [type, { '"é "': 'C3A920' }, [], 'hex(v)']),
  [`enum('Open', '5', 'it''s', 'a,b', '')`, { ...sameText('Open', "it's", 'a,b', ''), 5: '5' }, [...texts('OPEN', 'Öpen', 'Open ', 'shut'), '1', '0']],
  [`enum('🎉', 'a\\b') collate utf8mb4_bin`, sameText('🎉', 'a\\b'), texts('😀')],
  [`set('a', 'b', '3')`, { ...sameText('', 'a,b', '3'), '"b,a"': 'a,b' }, [...texts('A', 'a,a', 'a,', 'a,c', 'a, b'), '1', '["a"]']],
  ['json', same('"a"', '"12"', 'true', '{"": [], "a": null, "$.b": "🎉"}', '[9007199254740993, 0.30000000000000004]'), [`${'['.repeat(101)}${']'.repeat(101)}`]],
  ['json invisible', same('"12"'), []],
  ['point', { [shape('Point', [0.30000000000000004, -90])]: 'POINT(0.30000000000000004 -90)' },
    [shape('Point', [1, 2, 3]), shape('Point', [1, 2], { name: 'x' }), shape('LineString', RING), '{"type": "Point", "coordinates": [0.10000000000000000001, 1]}', '"(1,2)"'], 'st_astext(v)'],
  ['linestring', { [shape('LineString', RING)]: '4' }, [shape('LineString', [])], 'st_numpoints(v)'],
  ['polygon', { [shape('Polygon', [RING])]: 'POLYGON((0 0,1 0,1 1,0 0))' }, [shape('Point', [1, 2])], 'st_astext(v)'],
  ['multipoint', { [shape('MultiPoint', RING)]: '4' }, [], 'st_numgeometries(v)'],
  ['multilinestring', { [shape('MultiLineString', [RING, RING])]: '2' }, [], 'st_numgeometries(v)'],
  ['multipolygon', { [shape('MultiPolygon', [[RING]])]: 'MULTIPOLYGON(((0 0,1 0,1 1,0 0)))' }, [], 'st_astext(v)'],
  ['geometrycollection', { [`{"type": "GeometryCollection", "geometries": [${shape('Point', [1, 2])}]}`]: 'GEOMETRYCOLLECTION(POINT(1 2))' }, [], 'st_astext(v)'],
  ['geometry', { [shape('Point', [1, 2], { crs: { type: 'name', properties: { name: 'EPSG:3857' } } })]: '3857' }, ['"POINT(1 2)"', 'true'], 'st_srid(v)'],
];

// prettier-ignore
const ONLY = {
  MariaDB: [
    ['json', same('1234567890.123456789012', '18446744073709551617'), []],
    ['uuid', { '"123E4567E89B12D3A456426655440000"': '123e4567-e89b-12d3-a456-426655440000' }, texts('123e4567', '0123456789abcdef')],
    ['inet4', sameText('192.0.2.1'), texts('192.0.2.1/24', '::1')],
    ['inet6', { '"2001:DB8:0:1:1:1:1:1"': '2001:db8::1:1:1:1:1', ...sameText('::ffff:192.0.2.1') }, texts('2001:db8::/32', 'fe80::1%lo')],
    ['year(2)', {}, ['1950']],
  ],
  MySQL: [
    ['json', { '{"bb": 1.50, "a": 1}': '{"a": 1, "bb": 1.5}' }, ['1234567890.123456789012', '[18446744073709551617]', `1${'0'.repeat(400)}`]],
    ['point srid 4326', { [shape('Point', [120.5, 45])]: '120.5' }, [shape('Point', [1, 2], { crs: { properties: { name: 'EPSG:3857' } } })], 'st_longitude(v)'],
    ['vector(3)', { '[1,2,34]': '[1.00000e+00,2.00000e+00,3.40000e+01]', '"[0.1]"': '[1.00000e-01]' }, ['[1, 2, 3, 4]', '[16777217]', '"abcd"'], 'vector_to_string(v)'],
  ],
};

export function columnTypes(flavour, serverOf) {
  const cells = [...BOTH, ...ONLY[flavour]].map(([type, taken, refused, read = 'v'], at) => ({
    column: `v${at}`,
    type,
    taken,
    refused,
    read: read.replace(/\bv\b/, `v${at}`),
  }));
  let client;
  beforeAll(async () => {
    // As careless as a client can be. The server then stores its own cast of any value.
    client = await serverOf().connect();
    const columns = cells.map(({ column, type }) => `${column} ${type}`);
    await client.query(`create table cells (id varchar(9) primary key, ${columns.join()})`);
    await client.query(`set sql_mode = '', time_zone = '+00:00'`);
  });
  afterAll(() => client?.end());

  for (const { column, type, taken, refused, read } of cells) {
    test(`${type} holds the same value or says no, and verify finds the server's own cast`, async () => {
      const { send, compare } = mirrorOf(serverOf().url, 'cells', {
        id: 'key',
        [column]: 'payload.v',
      });
      const eventOf = (json) => event(column, `{"v": ${json}}`);
      const stored = async () =>
        (await client.query(`select concat(${read}) v from cells where id = '${column}'`))[0][0].v;
      const altered = [{ kind: 'altered', detail: expect.stringContaining(`in ${column}.`) }];

      let last;
      for (const [json, held] of [...Object.entries(taken), ['null', null]]) {
        const sent = eventOf(json);
        if (last) expect([json, await compare(sent)]).toMatchObject([json, altered]);
        expect([json, await send(sent)]).toEqual([json, 'confirmed']);
        expect([json, await stored(), await compare(sent)]).toEqual([json, held, []]);
        last = sent;
      }

      for (const json of refused) {
        const naming = new RegExp(`^Refusal.*["'\`.]${column}["'\`]`, 's');
        expect([json, await send(eventOf(json))]).toEqual([json, expect.stringMatching(naming)]);
        const value = json.startsWith('"') && type !== 'json' ? JSON.parse(json) : json;
        // Where even this fails, the column stays null.
        await client
          .execute(`update cells set ${column} = ? where id = '${column}'`, [value])
          .catch(() => {});
        const lossy = { ...last, payloadJson: eventOf(json).payloadJson };
        expect([json, await compare(lossy)]).toMatchObject([json, altered]);
      }
    });
  }

  test('a value of any type that can be a primary key finds its row again', async () => {
    const fits = ({ type, taken }) =>
      !/text|blob|json|point|line|polygon|geom|vector/.test(type) && Object.keys(taken).length > 0;
    // A table each would take long, and an index has at most 16 columns.
    const all = cells.filter(fits);
    for (let from = 0; from < all.length; from += 16) {
      const some = all.slice(from, from + 16);
      const names = some.map(({ column }) => column);
      const columns = some.map(({ column, type }) => `${column} ${type.replace(' null', '')}`);
      await serverOf().rows(
        `create table keys_${from} (${columns.join()}, primary key (${names.join()}))`,
      );
      const { send, compare, list } = mirrorOf(serverOf().url, `keys_${from}`, fromPayload(names));
      const fields = some.map(({ column, taken }) => `"${column}": ${Object.keys(taken).at(-1)}`);
      const sent = event('a', `{${fields.join()}}`);
      expect([await send(sent), await send(sent)]).toEqual(['confirmed', 'confirmed']);
      expect([from, await compare(sent), await list()]).toMatchObject([from, [], [{ key: 'a' }]]);
      await send(event('a', {}, { tombstone: true }));
      expect([from, await list()]).toEqual([from, []]);
    }
  });
}
