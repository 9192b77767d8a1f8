import { judge } from './judge.js';

const NOW = Date.parse('2020-01-01T00:00:00Z');

test.each([
  [503, '7', { name: 'Outage', retryAfterMs: 7000 }],
  [429, 'Wed, 01 Jan 2020 00:01:00 GMT', { name: 'Outage', retryAfterMs: 60_000 }],
  [429, 'Tue, 01 Jan 2019 00:00:00 GMT', { name: 'Outage', retryAfterMs: 0 }],
  [429, '-5', { name: 'Outage', retryAfterMs: undefined }],
  [503, 'soon', { name: 'Error' }],
  [500, '7', { name: 'Error', retryAfterMs: 7000 }],
  [400, '7', { name: 'Refusal' }],
])('%i with Retry-After: %s', (status, retryAfter, error) => {
  const answer = { status, headers: { 'retry-after': retryAfter }, body: '', complete: true };
  expect(judge(answer, NOW)).toMatchObject(error);
});
