import { jest } from '@jest/globals';
import { Turnstile } from './turnstile.js';

beforeEach(() => jest.useFakeTimers());
afterEach(() => jest.useRealTimers());

test('work goes in order, and what hangs or fails makes room exactly once', async () => {
  const turnstile = new Turnstile(1, 100);
  const started = [];
  const pass = (name, ms) =>
    turnstile.pass(async () => {
      started.push(name);
      await new Promise((resolve) => setTimeout(resolve, ms));
      throw new Error(name);
    });
  const all = Promise.allSettled([pass('slow', 150), pass('b', 80), pass('c', 10)]);
  const after = async (ms) => (await jest.advanceTimersByTimeAsync(ms), started.join());

  expect([await after(99), await after(1), await after(79), await after(11)]).toEqual([
    'slow',
    'slow,b',
    'slow,b',
    'slow,b,c',
  ]);
  expect(await all).toMatchObject(['slow', 'b', 'c'].map((message) => ({ reason: { message } })));
});
