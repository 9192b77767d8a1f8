import { jest } from '@jest/globals';
import { offTheClock, withDeadline } from './deadline.js';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

const take = (ms) => new Promise((resolve) => setTimeout(resolve, ms, 'done'));

test.each([
  [99, 'done'],
  [101, 'The destination did not answer within 100 ms'],
])('after a wait that is off the clock, work of %i ms has its whole time', async (ms, outcome) => {
  const result = withDeadline(100, undefined, async (signal) => {
    await offTheClock(signal, take(1000));
    return take(ms);
  }).catch((error) => error.message);
  await jest.advanceTimersByTimeAsync(2000);
  expect(await result).toBe(outcome);
});
