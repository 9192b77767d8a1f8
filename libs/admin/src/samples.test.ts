import { samplesOf } from './samples.js';

const last = (samples, count, field) => samples.slice(-count).map((sample) => sample[field]);

test('a backlog that is still owed has grown since its oldest event', () => {
  expect(last(samplesOf([], 1002, 13), 4, 'lagSeconds')).toEqual([0, 1, 6, 13]);
});

test('one that has been delivered shows until then, and its rate after', () => {
  const samples = samplesOf([{ start: 990, delivered: 50, oldest: 972 }], 1002, 0);
  expect(samples).toHaveLength(120);
  expect(last(samples, 7, 'lagSeconds')).toEqual([0, 3, 8, 13, 0, 0, 0]);
  expect(last(samples, 3, 'rate')).toEqual([0, 10, 0]);
});

test('steady delivery that is reported a second late shows no lag', () => {
  const periods = [985, 990, 995, 1000].map((start) => ({
    start,
    delivered: 5,
    oldest: start - 1,
  }));
  expect(last(samplesOf(periods, 1002, 0), 4, 'lagSeconds')).toEqual([0, 0, 0, 0]);
});
