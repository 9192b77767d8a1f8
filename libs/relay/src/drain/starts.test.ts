import { Starts } from './starts.js';

const owed = (queue, seq) => ({ queue, retry: false, event: { seq: String(seq) } }) as any;

test('a read starts at what was owed last, and only in queues that may hold something', () => {
  const starts = new Starts();
  starts.swept([
    [0, 1000],
    [4, 7],
  ]);
  starts.found(3, 9000);
  starts.prepare()([owed(0, 5000), owed(0, 4000)]);
  expect([...starts.of([0, 1])]).toEqual([
    [0, 4000],
    [3, 9000],
  ]);
});

test.each([
  ['a sweep', (starts) => starts.swept([[0, 1000]])],
  ['a late commit', (starts) => starts.found(0, 1000)],
])('what %s brings during a read is not passed over by that read', (_, bring) => {
  const starts = new Starts();
  const advance = starts.prepare();
  bring(starts);
  advance([owed(0, 9000)]);
  expect(starts.of([0]).get(0)).toBe(1000);
});

test('an arrival during a read does not move the start of a queue that gave nothing', () => {
  const starts = new Starts();
  starts.swept([[0, 1000]]);
  const advance = starts.prepare();
  starts.found(0, 9000);
  advance([]);
  expect(starts.of([0]).get(0)).toBe(1000);
});

test('what was freed is not passed over by a sweep that began before', () => {
  const starts = new Starts();
  starts.freed(1000);
  starts.swept(null);
  expect([...starts.of([0]).values()]).toEqual([1000, 1000]);
  starts.swept(null);
  expect(starts.of([0]).size).toBe(0);
});
