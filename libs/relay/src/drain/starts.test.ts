import { Starts } from './starts.js';

const owed = (queue, seq) => ({ queue, retry: false, event: { seq: String(seq) } }) as any;
const sweep = (newestSeq, ...firsts) => ({ newestSeq, firstSeqs: new Map<number, number>(firsts) });

test('a read starts a little below what was owed last, and leaves out empty history', () => {
  const starts = new Starts();
  starts.swept(sweep(9999, [0, 1000]));
  starts.prepare()([owed(0, 5000), owed(0, 4000)]);
  expect([...starts.of([0, 1])]).toEqual([
    [0, 3800],
    [2, 9800],
  ]);
});

test('what a sweep finds during a read is not passed over by that read', () => {
  const starts = new Starts();
  const advance = starts.prepare();
  starts.swept(sweep(9999, [0, 1000]));
  advance([owed(0, 9000)]);
  expect(starts.of([0]).get(0)).toBe(800);
});

test('what was freed is not passed over by a sweep that began before', () => {
  const starts = new Starts();
  starts.freed(1000);
  starts.swept(sweep(9999));
  expect([...starts.of([0]).values()]).toEqual([800, 800]);
  starts.swept(sweep(9999));
  expect([...starts.of([0]).values()]).toEqual([9800]);
});
