import { describeError } from './describe-error.js';

const looping: any = new Error('round');
looping.cause = looping;

test.each([
  [new Error('a\0b\u001b[2Jc\r\nd\ud83d'), 'a b [2Jc d '],
  [
    new Error('no route to postgres://app:p@ss/w0rd@db:5432/shop'),
    'no route to postgres://app:***@db:5432/shop',
  ],
  [
    new Error('GET /in?token=abc&x=1 with password=hunter2'),
    'GET /in?token=***&x=1 with password=***',
  ],
  [
    new AggregateError([new Error('connect ECONNREFUSED ::1:80')], ''),
    'connect ECONNREFUSED ::1:80',
  ],
  [
    new Error('fetch failed', { cause: Object.assign(new Error(''), { code: 'EPIPE' }) }),
    'fetch failed: EPIPE',
  ],
  [new TypeError(''), 'TypeError was thrown with no message'],
  [
    new Error('https://s3cret@host/a@b ?access_token=a&client_secret=b PGPASSWORD=c'),
    'https://***@host/a@b ?access_token=***&client_secret=*** PGPASSWORD=***',
  ],
  [
    new Error('{"password": "a"} Authorization: Bearer abcdefghijklmnop.q'),
    '{"password": "***"} Authorization: Bearer ***',
  ],
  [looping, 'round'],
  ['just text', 'just text'],
  [undefined, 'undefined'],
  [{ status: 500 }, '{ status: 500 }'],
])('an error is described in one safe line (%#)', (error, line) => {
  expect(describeError(error)).toBe(line);
});

test('a long one is cut, after its secrets are taken out', () => {
  const line = describeError(
    new Error(`${'x'.repeat(490)}my-own-secret${'y'.repeat(10_000_000)}`),
    ['my-own-secret'],
  );
  expect(line).toBe(`${'x'.repeat(490)}***yyyy...`);
});
