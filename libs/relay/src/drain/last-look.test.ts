import { jest } from '@jest/globals';
import { LastLook } from './last-look.js';

let now;
beforeEach(() => void jest.spyOn(performance, 'now').mockImplementation(() => now));
afterEach(() => void jest.restoreAllMocks());

function setUp(roundTripMs) {
  now = 0;
  const busy: any[] = ['1', '2', '3', '4'].map((seq) => ({ event: { seq }, term: { id: '0' } }));
  const [asked, skipped] = [[], new Set()];
  async function maySend(some) {
    asked.push(some.map(({ event }) => event.seq).join());
    return some.map(({ event }) => event.seq).filter((seq) => !skipped.has(seq));
  }
  const look = new LastLook({ maySend, roundTripMs }, () => busy);
  return { allows: (seq) => look.allows([busy[seq - 1]]), asked, skipped };
}

test('a near source is asked before every call', async () => {
  const { allows, asked, skipped } = setUp(1);
  expect(await allows(1)).toBe(true);
  skipped.add('2');
  expect(await allows(2)).toBe(false);
  expect(asked).toEqual(['1', '2']);
});

test.each([
  [30, 30],
  [400, 50],
])('the answer of one %i ms away serves the calls of the next %i ms', async (away, valid) => {
  const { allows, asked, skipped } = setUp(away);
  skipped.add('2');
  expect(await Promise.all([allows(1), allows(2)])).toEqual([true, false]);
  now += valid - 1;
  expect(await allows(3)).toBe(true);
  skipped.add('4');
  now += 1;
  expect(await allows(4)).toBe(false);
  expect(asked).toEqual(['1,2,3,4', '4']);
});
