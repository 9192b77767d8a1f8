import { Reasons } from './reasons.js';

const rows = (...seqs) => seqs.map((seq) => ({ event: { seq: String(seq) } })) as any;
let reasons;
beforeEach(() => (reasons = new Reasons()));

test('a read that brings what it was told of is the only one, also beside busy keys', () => {
  reasons.name(7);
  reasons.begin(new Set([5]))(rows(7), true);
  reasons.settled();
  expect([reasons.readAt, reasons.starved]).toEqual([Infinity, false]);
});

test('one that is kept back by its busy key hurries the recording, and is read after it', () => {
  reasons.name(7);
  reasons.begin(new Set([5]))([], false);
  expect([reasons.readAt, reasons.starved]).toEqual([Infinity, true]);
  reasons.settled();
  expect(reasons.readAt).toBe(0);
});

test('a recording that ends during such a read is not missed', () => {
  reasons.name(7);
  const end = reasons.begin(new Set([5]));
  reasons.settled();
  end([], false);
  expect(reasons.readAt).toBe(0);
});

test('a backlog is read until a read brings nothing', () => {
  reasons.suspect();
  reasons.begin(new Set())(rows(1, 2), true);
  expect(reasons.readAt).toBe(0);
  reasons.begin(new Set())([], false);
  expect(reasons.readAt).toBe(Infinity);
});

test('what it is told during a read is kept for the next', () => {
  reasons.name(7);
  const end = reasons.begin(new Set());
  reasons.name(8);
  end(rows(7), true);
  expect(reasons.readAt).toBe(0);
});
