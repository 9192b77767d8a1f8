import { SweepPace } from './sweep-pace.js';

test('a quick sweep is made on every poll, and one that stays slow every two seconds', () => {
  const pace = new SweepPace();
  pace.swept(0, 1);
  expect(pace.next(125).sweeps).toBe(true);
  pace.swept(125, 500);
  expect(pace.next(250).sweeps).toBe(true);
  pace.swept(125, 500);
  expect([pace.next(2000).sweeps, pace.next(2125).sweeps]).toEqual([false, true]);
});

test('a sweep that times out gets more time, but only if other polls are answered', () => {
  const pace = new SweepPace();
  pace.sweepFailed(0, 4000);
  expect(pace.next(2000)).toEqual({ sweeps: true, timeoutMs: 4000 });
  pace.polled();
  pace.polled();
  expect(pace.next(2000)).toEqual({ sweeps: true, timeoutMs: 8000 });
  pace.swept(2000, 1);
  expect(pace.next(3000).timeoutMs).toBe(4000);
});
