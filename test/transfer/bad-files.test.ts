import { gzipSync } from 'node:zlib';
import { administered } from '../support/admin.js';
import { FIRST_LINE, fileOf, line } from './support.js';

const withPayload = (json) => fileOf([line('a', 1).replace('"payload":{}', `"payload":${json}`)]);
const withFields = (changes) => fileOf([line('a', 1, changes)]);
const nested = (depth) => '['.repeat(depth) + ']'.repeat(depth);

test('a byte order mark, CRLF, blank lines and any chunking change nothing', async () => {
  const { db, admin } = await administered({});
  const text = `\ufeff${withPayload('"é😀\u2028"').replaceAll('\n', ' \r\n\r\n').trimEnd()}`;
  await admin.load({ input: [...Buffer.from(text)].map((byte) => Buffer.of(byte)) });
  expect(await admin.load({ input: [Buffer.from(text, 'utf16le')] })).toMatchObject({ present: 1 });
  expect(await db.column('select payload from outbox.events')).toEqual(['é😀\u2028']);
});

test('a bad file is refused with the line and the cause', async () => {
  const { db, admin } = await administered({});
  const good = withPayload('"é"');
  for (const [file, problem] of [
    ['', 'The file is empty'],
    [line('a', 1), 'Line 1: this is not how an export begins'],
    [good.replace('"version":1', '"version":2'), 'Line 1: the file has format 2'],
    [gzipSync(good), 'Line 1: it is not UTF-8. Unpack'],
    [Buffer.from(good.replace('é', ''), 'utf16le'), 'in UTF-8'],
    [Buffer.from(good, 'latin1'), 'Line 2: it is not UTF-8'],
    [good.slice(0, FIRST_LINE.length + 30), 'Line 2: it is not JSON'],
    [good.replace('"count":1', '"count":2'), 'Line 3: it counts 2 events, and the file has 1'],
    [good + good, 'Line 4: this line comes after the end of the export'],
    [withPayload('"\0"'), 'Line 2: it is not JSON'],
    [withPayload('"\\u0000"'), 'Line 2: it holds \\u0000'],
    [withPayload('{"\\ud83d":1}'), 'Line 2: it holds half a surrogate pair'],
    [withPayload('1e999999'), 'Line 2: it holds a number too large'],
    [withPayload(nested(102)), 'Line 2: it is nested past the limit'],
    [withPayload(nested(500_000)), 'Line 2: it is nested past the limit'],
    [withPayload(`"${'x'.repeat(4194303)}"`), 'Line 2: payload is over the limit'],
    [withFields({ metadata: { a: 'x'.repeat(65536) } }), 'Line 2: metadata is over the limit'],
    [withFields({ colour: 'red' }), 'Line 2: Unrecognized key: "colour"'],
    [withFields({ payload: undefined }), 'Line 2: payload: '],
    [withFields({ keyVersion: 1 }), 'Line 2: keyVersion: must be digits in a string'],
    [withFields({ keyVersion: null }), 'Line 2: key and keyVersion must both be given'],
    [withFields({ key: 'é'.repeat(600) }), 'Line 2: key must be 1 to 1024 bytes'],
    [withFields({ occurredAt: '2026-02-30T00:00:00Z' }), 'Line 2: occurredAt: must be a time'],
    [withFields({ occurredAt: '2026-01-30T00:00:00+23:00' }), 'Line 2: it has a time whose offset'],
    [withFields({ origin: 'erasure' }), 'Line 2: an erased event must be a tombstone'],
  ]) {
    await expect(admin.load({ input: [file] })).rejects.toMatchObject({
      code: 'invalid_file',
      message: expect.stringContaining(problem as string),
    });
  }

  function* endless() {
    for (;;) yield Buffer.alloc(65536, 'x');
  }
  await expect(admin.load({ input: endless() })).rejects.toThrow('Line 1: it is over the limit');
  expect(await db.count('outbox.events')).toBe(0);
});
