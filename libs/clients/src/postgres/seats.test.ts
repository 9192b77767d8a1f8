import { jest } from '@jest/globals';
import { Seats } from './seats.js';

let seats;
beforeEach(() => {
  jest.useFakeTimers();
  seats = new Seats();
  seats.resize(4);
});
afterEach(() => jest.useRealTimers());

/** The seat is in `got` once the call has one. */
function ask(home) {
  const call: any = {};
  void seats.take(home).then((seat) => (call.got = seat));
  return call;
}
const after = async (ms, ...calls) => (
  await jest.advanceTimersByTimeAsync(ms),
  calls.map(({ got }) => got?.number)
);

test("a schema's calls take turns at its home, though other connections are free", async () => {
  const calls = [ask(1), ask(3), ask(1), ask(0)];
  expect(await after(90, ...calls)).toEqual([1, undefined, undefined, 0]);
  seats.leave(calls[0].got);
  expect(await after(90, ...calls)).toEqual([1, 1, undefined, 0]);
  seats.leave(calls[1].got);
  expect(await after(0, ...calls)).toEqual([1, 1, 1, 0]);
});

test('a slow call is asked to leave a home that another waits for', async () => {
  const [slow, next] = [ask(0), ask(0)];
  await after(0);
  slow.got.evict = () => Boolean(setTimeout(() => seats.leave(slow.got), 10));
  expect([await after(259, next), await after(1, next)]).toEqual([[undefined], [0]]);
});

test('one that cannot leave holds up the others only once', async () => {
  const [hanging, next] = [ask(0), ask(0)];
  expect(await after(250, hanging, next)).toEqual([0, 2]);
  expect(await after(0, ask(0))).toEqual([3]);
});

test('calls without a home take one only when no spare connection is free', async () => {
  expect(await after(0, ask(undefined), ask(undefined), ask(undefined))).toEqual([2, 3, 0]);
});
