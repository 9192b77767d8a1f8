import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { fileSource, RejectedRow } from 'ferrybox/migration';
import { folder } from '../support/processes.js';
import { range } from '../support/wait.js';

const sourceOf = (content, options?, name = 'rows.csv') =>
  fileSource(join(folder({ [name]: content }), name), options);

async function entriesOf(source, after?) {
  const entries = [];
  for await (const page of source.pages(100, after)) entries.push(...page.entries);
  return entries;
}
const read = async (content, options?, name?) =>
  (await entriesOf(sourceOf(content, options, name))).map(({ line, row }) =>
    row instanceof RejectedRow ? `${line} ${row.column}: ${row.message}` : row,
  );

const CLEAN = 'id,name,active\n007,Zoë €,false\n8,"Smith, ""J""",\n';
const ROWS = [
  { id: '007', name: 'Zoë €', active: 'false' },
  { id: '8', name: 'Smith, "J"', active: '' },
];
const separatedBy = (delimiter) => CLEAN.replace(/,(?! )/g, delimiter);
const WINDOWS = Buffer.from(CLEAN.replace('€', '\x80'), 'latin1');

test.each<any>([
  ['nothing odd', CLEAN],
  ['a BOM', `\uFEFF${CLEAN}`],
  ['CRLF', CLEAN.replaceAll('\n', '\r\n')],
  ['CR', CLEAN.replaceAll('\n', '\r')],
  ['no last line end', CLEAN.trimEnd()],
  ['semicolons', separatedBy(';')],
  ['tabs', separatedBy('\t')],
  ['bars', separatedBy('|')],
  ['a space after each comma', separatedBy(', ')],
  ["Excel's sep line", `sep=;\n${separatedBy(';')}`],
  ['Windows-1252', WINDOWS, { encoding: 'windows-1252' }],
  ['UTF-16', Buffer.from(`\uFEFF${CLEAN}`, 'utf16le')],
  ['big-endian UTF-16', Buffer.from(`\uFEFF${CLEAN}`, 'utf16le').swap16()],
  ['blank rows', `\n${CLEAN.replaceAll('\n', '\n\n,,\n  \n')}`],
  ['a title', `Customers\n\n${CLEAN}`],
  ['a padded title', `Customers,,\nExported:,2026-01-31,\n,,\n${CLEAN}`],
  ['a title with a comma', `Customers, all\n${CLEAN}`],
  ['a title with a comma above semicolons', `Customers, 2026, all\n${separatedBy(';')}`],
  ['a title as wide as the header', `a,b,c\n${CLEAN}`, { headerLine: 2 }],
  ['empty columns at the end', CLEAN.replaceAll('\n', ',,\n')],
  ['a comma after the header', CLEAN.replace('active', 'active,')],
])('a file with %s gives the same rows', async (_, content, options = {}) => {
  expect(await read(content, options)).toEqual(ROWS);
});

test.each<any>([
  [WINDOWS, 'is not UTF-8 at line 2. Name its encoding, as with --encoding windows-1252'],
  [Buffer.from(CLEAN.replace(/[ë€]/g, ''), 'utf16le'), 'If it is UTF-16, name its encoding'],
  [Buffer.from('id\r\xef\xbf\xbd\r\xe9\r', 'latin1'), 'is not UTF-8 at line 3'],
  [gzipSync(CLEAN), 'is compressed'],
  [Buffer.from('PK\x03\x04\x14\0'), 'is a workbook'],
  ['', 'has no header'],
  ['id,name, id\n1,2,3\n', 'two columns named "id" on line 1'],
  ['[\n  {"id": 1}\n]', "jq -c '.[]'"],
  [`id\n${'x'.repeat(9e6)}`, 'over 8388608 characters on line 2'],
])('file %# is refused with its cause', async (content, message) => {
  await expect(read(content)).rejects.toMatchObject({
    code: 'invalid_file',
    message: expect.stringContaining(message),
  });
});

test('a path or an option that is wrong is named', async () => {
  await expect(entriesOf(fileSource(join(folder(), 'none.csv')))).rejects.toThrow('does not exist');
  await expect(entriesOf(fileSource(folder()))).rejects.toThrow('is a folder');
  await expect(read(CLEAN, { headerLine: 9 })).rejects.toThrow('no header on line 9');
  expect(() => sourceOf(CLEAN, { encoding: 'ansi' })).toThrow('encoding: must be one such as');
  expect(() => sourceOf(CLEAN, { delimiter: ';;' })).toThrow('delimiter: must be one character');
});

test('a malformed row is rejected by line and column, and takes no other with it', async () => {
  const lines = [
    'id,name,note',
    '1,"two\r\nlines",',
    '4,5" disk,',
    '2,"Bob,x',
    '3,"Al",y',
    '5,Smith, J,',
    '6,short',
  ];
  expect(
    await read([...lines, 'id,name,note', '7,a,b', '8,a,"open', '9,c,d'].join('\r\n')),
  ).toEqual([
    { id: '1', name: 'two\r\nlines', note: '' },
    { id: '4', name: '5" disk', note: '' },
    expect.stringMatching(/^5 name: A quote is not closed/),
    { id: '3', name: 'Al', note: 'y' },
    expect.stringMatching(/^7 note: It has 4 values, and the header 3/),
    expect.stringMatching(/^8 note: It has 2 values/),
    expect.stringMatching(/^9 id: It repeats the header/),
    { id: '7', name: 'a', note: 'b' },
    expect.stringMatching(/^11 note: A quote/),
    { id: '9', name: 'c', note: 'd' },
  ]);
  expect(await read('id,name\n1,Smith, J\n2,Doe, J')).toEqual(
    [2, 3].map((line) => expect.stringMatching(`^${line} name`)),
  );
  expect(await read('id;price\n1;1,50\n2;2,50\n')).toEqual([
    { id: '1', price: '1,50' },
    { id: '2', price: '2,50' },
  ]);
  expect(JSON.stringify(await read(',__proto__\n1,2\n'))).toBe(
    '[{"column 1":"1","__proto__":"2"}]',
  );
});

test.each([
  ['id,price,note\n1,1,50,\n2,2,75,\n', 'or end the header with ","'],
  ['id,name,note\n7,Bob,"12 "A" St\nFlat 2,Leeds,UK"\n', 'A quote is not closed'],
  ['id,name,\n1,a,b\n2,,b\n', 'It has 3 values, and the header 2'],
])('values that may have shifted are never imported: %j', async (content, message) => {
  expect(await read(content)).toEqual([
    expect.stringContaining(message),
    expect.stringContaining(message),
  ]);
});

test('rows, characters and line ends that straddle two reads stay whole, and a position resumes', async () => {
  const text = (id) => `${'é😀'.repeat(id % 40)}\r\n${id === 3000 ? 'x\r\n'.repeat(70_000) : ''}.`;
  const path = join(
    folder({
      'a.csv': `id,text\r\n${range(6000)
        .map((id) => `${id},"${text(id)}"\r\n`)
        .join('')}`,
    }),
    'a.csv',
  );
  const source = fileSource(path);
  const entries = await entriesOf(source);
  expect(
    entries.filter(({ row }, index) => row.id !== `${index + 1}` || row.text !== text(index + 1)),
  ).toEqual([]);
  expect([entries.length, entries.at(-1).line]).toEqual([6000, 82_000]);
  expect(await entriesOf(source, String(entries[5997].line))).toEqual(entries.slice(5998));

  expect(fileSource(path).fingerprint).toBe(source.fingerprint);
  appendFileSync(path, '\n');
  expect(fileSource(path).fingerprint).not.toBe(source.fingerprint);
});

test.each([
  ['Total,,,13350.35,,', 'id: It looks like a totals row, "Total"'],
  ['GRAND TOTAL:,2 rows,,"€ 13,350.35",,', 'id: It looks like a totals row'],
  [',Summe,,"13.350,35 EUR",,', 'name: It looks like a totals row, "Summe"'],
  ['Subtotal (north),,,(12),,', 'id: It looks like a totals row'],
  ['Exported on 2026-01-31,,,,,', 'id: It looks like a note'],
])('the row %s is named as no record, unless it is asked for', async (footer, message) => {
  const records = '1,Ada,a@x.org,5,,\nTotal,Total SA,t@x.org,7,,\n3,Total,,9,,\n4,,,,,\n';
  const content = `id,name,email,credit,city,zip\n${records}${footer}\n`;
  expect((await read(content)).map((row) => row.id ?? row)).toEqual([
    ...['1', 'Total', '3', '4'],
    expect.stringContaining(`6 ${message}`),
  ]);
  expect((await read(content, { keepTotals: true })).at(-1)).toHaveProperty('credit');
});

test('NDJSON keeps its types, and rejects a line that is broken or would be rounded', async () => {
  const content =
    '\uFEFF{"id": 1, "tags": ["a"]}\r\n\r\n{"id": 2,}\n[]\n{"id": 3, "n": 9007199254740993}\n{"id": "4"}';
  expect(await read(content, {}, 'rows.txt')).toEqual([
    { id: 1, tags: ['a'] },
    expect.stringMatching(/^3 undefined: It is not valid JSON at character 10/),
    expect.stringMatching(/^4 undefined: It is not a JSON object/),
    '5 n: JavaScript would round the number 9007199254740993. Put it in quotes.',
    { id: '4' },
  ]);
});
