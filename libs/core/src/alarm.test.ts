import { jest } from '@jest/globals';
import { Alarm } from './alarm.js';

afterEach(() => jest.useRealTimers());

test('a sleep until an event that is a year away does not end at once', async () => {
  jest.useFakeTimers();
  const alarm = new Alarm();
  const slept = alarm.sleep(365 * 86_400_000);
  await jest.advanceTimersByTimeAsync(86_400_000);
  alarm.ring();
  expect(await slept).toBe('rung');
});
