// Values of every type, as the server reads them from text.

const TEXTS = [
  ...['plain', '', ' padded ', 'NULL', 'null', '-0', '{a,b}', '(1,"x")', '[0:1]={7,8}'],
  ...[String.raw`it's "quoted" \ \" \u0000`, 'line\nbreak\t\u0001', '日本 🎉 é'],
];
const JSONS = [
  ...['null', '"null"', '""', '[]', '{}', '[null]', '[[1], [2, 3]]', '[[1, 2], [3, 4]]', 'true'],
  ...[
    '1.0',
    '1.00',
    '123456789012345678901234567890.5',
    String.raw`{"a": "\"\\", "": {"b": null}}`,
  ],
];
const FLOATS = ['0', '-0', '0.1', '-1.5', 'NaN', 'Infinity', '-Infinity', '16777216'];
const DAYS = ['2026-01-31', '0001-01-01', '0044-03-15 BC', '0001-02-29 BC', '4713-01-01 BC'];
const ENDLESS = ['infinity', '-infinity'];
const STAMPS = [
  ...[...DAYS, ...ENDLESS, '2026-01-31 23:59:59.999999', '294276-12-31 23:59:59.999999'],
  ...['1883-11-18 12:00:00.5', '2026-03-08 02:30'],
];
const RANGES = ['empty', '(,)', '[1,5)', '(,3]', '[-2,)'];
const TIME_RANGES = ['empty', '(,)', '[2026-01-31,infinity]', '["0044-03-15 BC",2026-02-01)'];
const STAMP_RANGES = [...TIME_RANGES, '("2026-01-31 23:30:00.123456-08",)'];
const manyOf = (ranges, two) => ['{}', ...ranges.map((range) => `{${range}}`), two];
const TWO_SPANS = '{[2020-01-01,2020-02-01),[2021-01-01,2021-02-01)}';

export const BUILT_IN = {
  bool: ['true', 'false'],
  bytea: ['', String.raw`\x00ff5c22`],
  '"char"': ['a', '', '"', String.raw`\377`, ' '],
  name: [...TEXTS, 'n'.repeat(63)],
  text: TEXTS,
  varchar: TEXTS,
  'varchar(3)': ['abc', 'a  ', '🎉🎉🎉'],
  bpchar: TEXTS,
  'char(3)': ['a', '', ' a', '🎉🎉🎉'],
  refcursor: TEXTS,
  int2: ['0', '-32768', '32767'],
  int4: ['-2147483648', '2147483647'],
  int8: ['-9223372036854775808', '9223372036854775807', '9007199254740993'],
  numeric: ['1.0', '1.00', 'NaN', 'Infinity', '-Infinity', '1e-1200', '-1e1200', '0.000'],
  'numeric(10,2)': ['99999999.99', '-0.01', 'NaN', '0'],
  'numeric(3,-2)': ['99900', '0'],
  float4: [...FLOATS, '3.4028235e38', '1e-45', '7.038531e-26', '1.1754944e-38'],
  float8: [
    ...FLOATS,
    '1.7976931348623157e308',
    '5e-324',
    '0.30000000000000004',
    '1e23',
    '5.684341886080802e-14',
  ],
  money: ['0', '-0.01', '1234.5', '92233720368547758.07', '-92233720368547758.08'],
  date: [...DAYS, ...ENDLESS, '5874897-12-31'],
  time: ['00:00', '24:00', '23:59:59.999999'],
  'time(0)': ['12:00:01'],
  timetz: ['00:00+15:59', '24:00-15:59', '12:00:00.5+05:45:30', '12:00Z'],
  timestamp: STAMPS,
  'timestamp(3)': ['2026-01-31 12:00:00.123'],
  timestamptz: [...STAMPS.map((one) => one.replace(/^(294276.*)/, '$1Z')), '2026-01-31 23:30-08'],
  interval: [
    ...[
      '0',
      '1 mon',
      '30 days',
      '720 hours',
      '-1 year +2 days -00:00:00.000001',
      '-1 days +02:03:04',
    ],
    ...['178956970 years 7 mons', '-2147483648 days', '2562047788 hours 54.775807 s'],
  ],
  'interval year to month': ['-1 year -2 mons'],
  'interval minute': ['5 minutes'],
  'interval(2)': ['1.25 s'],
  json: [
    ...JSONS,
    ...['{"b":1,  "a":2, "a":3}', ' 1 ', ' null ', '1e2', '-0', String.raw`"\u0041\/"`],
    ...[String.raw`"\u0000"`, String.raw`"\ud800"`, '1e999999'],
  ],
  jsonb: JSONS,
  jsonpath: ['$', 'strict $.a[*] ? (@ > 1.50 && @.b like_regex "^x\\"")'],
  xml: [
    '',
    'text',
    '<a  b="1"> &amp; <c/></a><d/>',
    '<?xml version="1.1"?><a/>',
    '<!DOCTYPE a><a/>',
  ],
  uuid: ['00000000-0000-0000-0000-000000000000', 'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'],
  'bit(3)': ['000', '101'],
  varbit: ['', '0', '0010'],
  inet: ['192.0.2.1', '192.0.2.1/24', '::ffff:192.0.2.1', '::/0'],
  cidr: ['192.0.2.0/24', '2001:db8::/32'],
  macaddr: ['08:00:2b:01:02:03'],
  macaddr8: ['08:00:2b:01:02:03:04:05'],
  point: ['(0.1,-0)', '(NaN,Infinity)', '(0.30000000000000004,1e-300)'],
  line: ['{1,-1,0.1}', '[(0,0),(3,1)]'],
  lseg: ['[(0,0),(0.1,1e300)]'],
  box: ['(1,1),(0,0.1)', '(0,5),(5,0)'],
  path: ['[(0,0),(1,1)]', '((0,0),(1,1),(2,0.1))'],
  polygon: ['((0,0),(1,1),(2,0.1))'],
  circle: ['<(0,0.1),0>'],
  tsvector: ['', String.raw`a:1A,2 'it''s' 'b\\c'`],
  tsquery: ['a', `!a & (b:*A | 'it''s') <2> c`],
  int4range: RANGES,
  int8range: RANGES,
  numrange: [...RANGES, '(1.0,1.500]', '[-Infinity,NaN]'],
  daterange: TIME_RANGES,
  tsrange: STAMP_RANGES,
  tstzrange: STAMP_RANGES,
  int4multirange: manyOf(RANGES, '{[1,2),[4,5)}'),
  int8multirange: manyOf(RANGES, '{[1,2),[4,5)}'),
  nummultirange: manyOf(RANGES, '{[1.0,2),(2,5.50]}'),
  datemultirange: manyOf(TIME_RANGES, TWO_SPANS),
  tsmultirange: manyOf(STAMP_RANGES, TWO_SPANS),
  tstzmultirange: manyOf(STAMP_RANGES, TWO_SPANS),
  oid: ['0', '4294967295'],
  xid: ['0', '4294967295'],
  xid8: ['18446744073709551615'],
  cid: ['7'],
  tid: ['(4294967295,65535)'],
  int2vector: ['', '1 -2 3'],
  oidvector: ['', '1 4294967295'],
  pg_lsn: ['0/0', 'FFFFFFFF/FFFFFFFF'],
  pg_snapshot: ['10:20:10,14,15'],
  txid_snapshot: ['10:20:'],
  aclitem: ['pg_monitor=r*w/pg_monitor', '=X/pg_monitor'],
  regclass: ['pg_class', 'address', '-', '4000000000'],
  regcollation: ['"C"'],
  regconfig: ['english'],
  regdictionary: ['simple'],
  regnamespace: ['public'],
  regoper: ['||/', '0'],
  regoperator: ['+(integer,integer)'],
  regproc: ['now', '-'],
  regprocedure: ['abs(integer)'],
  regrole: ['pg_monitor'],
  regtype: ['integer[]', 'mood'],
  'information_schema.cardinal_number': ['0'],
  'information_schema.character_data': ['a'],
  'information_schema.sql_identifier': ['a'],
  'information_schema.time_stamp': ['2026-01-31 12:00:00.12Z'],
  'information_schema.yes_or_no': ['NO'],
};

export const DEFINITIONS = `
  create type mood as enum ('sad', 'Sad', '', 'it''s "ok"', 'NULL', '1');
  create type address as (street text, since date, price numeric(6, 2));
  create type parcel as (sent timestamptz, weight real, doc json, tags int[], "to" address, extra jsonb);
  create type nothing as ();
  create domain price as numeric(6, 2) check (value >= 0);
  create domain cheap as price check (value < 10);
  create domain document as jsonb;
  create domain lottery as int[];
  create domain home as address;
  create type floatrange as range (subtype = float8);
  create type textrange as range (subtype = text, collation = "C")`;

const ADDRESSES = ['(,,)', '("",infinity,0)', String.raw`("a ""b"" \\ (c),",0044-03-15 BC,1.50)`];
const FLOAT_RANGES = ['[-0,0.1]', '(-Infinity,NaN)'];
const TEXT_RANGES = ['["",a)', String.raw`[" a ","b,\"]")`];

export const DEFINED = {
  mood: ['sad', 'Sad', '', `it's "ok"`, 'NULL', '1'],
  address: ADDRESSES,
  parcel: [
    '(,,,,,)',
    '(2026-01-31 23:30-08,-0,"{""a"":1,""a"":2}","[0:1]={7,8}","(x,2026-01-31,1)",null)',
  ],
  nothing: ['()'],
  price: ['0', '9999.99'],
  cheap: ['9.9'],
  document: JSONS,
  lottery: ['{}', '{1}', '{{1,2},{3,NULL}}', '[-1:0]={7,8}'],
  home: ADDRESSES,
  floatrange: FLOAT_RANGES,
  floatmultirange: manyOf(FLOAT_RANGES, '{[1,2),[3,4)}'),
  textrange: TEXT_RANGES,
  textmultirange: manyOf(TEXT_RANGES, '{[a,b),[c,d)}'),
};

/** By extension. The last two are tested on a server that has them. */
export const EXTENSIONS = {
  citext: { citext: ['Ada', 'ADA', ...TEXTS] },
  hstore: { hstore: ['', 'a=>1, b=>NULL, "NULL"=>"NULL"', String.raw`""=>"", "a\"\\"=>"=>,"`] },
  ltree: { ltree: ['', 'a.B_1'], lquery: ['*.a{1,2}.!b|c@*'], ltxtquery: ['a & !b*@'] },
  cube: { cube: ['(0.1)', '(1,2),(3,-0)', '(NaN,Infinity)', '(0.30000000000000004)'] },
  earthdistance: { earth: ['(6378168,0,0)'] },
  seg: { seg: ['1.50', '<1 .. 2.0', '~5', '1e10 ..'] },
  isn: {
    ean13: ['978-0-393-04002-9', '978-0-393-04002-9!'],
    isbn: ['0-393-04002-X'],
    isbn13: ['978-0-393-04002-9'],
    ismn: ['M-2306-7118-7'],
    ismn13: ['979-0-2306-7118-7'],
    issn: ['1436-4522'],
    issn13: ['977-1436-452-00-8'],
    upc: ['036000291452'],
  },
  intarray: { query_int: ['1&(2|!3)'] },
  lo: { lo: ['12345'] },
  pg_trgm: {},
  btree_gist: {},
  vector: {
    vector: ['[0.1,-0,3.4028235e38]', '[1e-45]'],
    'vector(2)': ['[1,16777216]'],
    halfvec: ['[0.1,65504]'],
    sparsevec: ['{1:0.1,3:2}/5', '{}/1'],
  },
  postgis: {
    geometry: [
      ...['POINT EMPTY', 'SRID=3857;POINT(0.12345678901234568 1)', 'POINT ZM (1 2 3 4)'],
      ...['CIRCULARSTRING(0 0,1 1,2 0)', 'GEOMETRYCOLLECTION(POINT(1 2),LINESTRING(0 0,1 1))'],
    ],
    'geometry(Point,4326)': ['SRID=4326;POINT(10.123456789012 59.9)'],
    geography: ['POINT(10.123456789012 59.9)'],
    box2d: ['BOX(0 0,1 1.5)'],
    box3d: ['BOX3D(0 0 0,1 1 1.5)'],
    spheroid: ['SPHEROID["GRS_1980",6378137,298.257222101]'],
    geometry_dump: ['({1},"POINT(1.123456789012 2)")'],
    valid_detail: ['(t,,)'],
  },
};
