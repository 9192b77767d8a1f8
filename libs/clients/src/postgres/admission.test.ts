import { jest } from '@jest/globals';
import { Admission, SLOW_MS } from './admission.js';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

const pass = (ms) => jest.advanceTimersByTimeAsync(ms);

function pool(size = 4, reserved = 0) {
  const admission = new Admission();
  admission.resize(size, reserved);
  const held = new Set();
  const seen = { most: 0 };

  function user(terms = {}) {
    const member = admission.join({ cap: 4, ...terms });
    const self = {
      member,
      done: 0,
      gaveWay: 0,
      waits: [],
      /** Holds a connection for `ms`, and starts again if it has to give way. */
      async call(ms, signal = new AbortController().signal) {
        const since = performance.now();
        const turn = admission.tryEnter(member) ?? (await admission.enter(member, signal));
        self.waits.push(performance.now() - since);
        seen.most = Math.max(seen.most, held.add(turn).size);
        const finished = await new Promise((resolve) => {
          setTimeout(resolve, ms, true);
          turn.giveWay = () => (resolve(false), true);
        });
        held.delete(turn);
        turn.end();
        if (finished) return void self.done++;
        self.gaveWay++;
        await self.call(ms);
      },
      /** Calls for ever, `atOnce` at a time. */
      busy(ms, atOnce = 1) {
        const again = () => self.call(ms).then(again);
        for (let count = 0; count < atOnce; count++) void again();
        return self;
      },
    };
    return self;
  }
  const users = (count, ms, atOnce = 2) =>
    Array.from({ length: count }, () => user().busy(ms, atOnce));
  return { admission, user, users, seen };
}

const sum = (users, field) => users.reduce((total, user) => total + user[field], 0);

test.each([10, 2000])('a user alone has the whole pool for calls of %i ms', async (ms) => {
  const alone = pool().user().busy(ms, 6);
  await pass(10 * ms);
  expect(alone).toMatchObject({ done: 40, gaveWay: 0 });
});

test('a user holds no more than its cap', async () => {
  const { user, seen } = pool();
  user({ cap: 2 }).busy(10, 6);
  await pass(100);
  expect(seen.most).toBe(2);
});

test.each([10, 1000])('users whose calls all take %i ms get equal shares', async (ms) => {
  const { user, users, seen } = pool();
  const all = [user().busy(ms, 50), ...users(19, ms)];
  // Until each has had a turn, any of them may be quicker than the rest.
  await pass(10 * ms);
  for (const one of all) one.done = one.gaveWay = 0;
  await pass(100 * ms);
  expect(seen.most).toBe(4);
  expect([sum(all, 'done'), sum(all, 'gaveWay')]).toEqual([400, 0]);
  const counts = all.map(({ done }) => done);
  expect(Math.max(...counts) - Math.min(...counts)).toBeLessThanOrEqual(4);
});

test('calls that hang give way to a quick user, and then leave it a connection', async () => {
  const { user, users, seen } = pool();
  const hanging = users(8, 8000);
  const quick = user().busy(20);
  await pass(8 * 2 * SLOW_MS);
  expect(quick.done).toBeGreaterThan(0);

  quick.waits.length = 0;
  await pass(30_000);
  // By now each is known to be as slow as the others, so no more work is lost.
  const gaveWay = sum(hanging, 'gaveWay');
  await pass(20_000);
  expect(new Set(quick.waits)).toEqual(new Set([0]));
  expect(sum(hanging, 'gaveWay')).toBe(gaveWay);
  expect(hanging.filter(({ done }) => done === 0)).toEqual([]);
  expect(seen.most).toBe(4);
});

test('a user that calls seldom does not wait for calls that are known to be slow', async () => {
  const { user, users } = pool();
  users(8, 8000);
  const seldom = user();
  for (let count = 0; count < 5; count++) {
    await pass(21_000);
    void seldom.call(5);
  }
  await pass(100);
  expect(seldom.waits).toEqual([0, 0, 0, 0, 0]);
});

test('a user with long batches is not left to queue with those that hang', async () => {
  const { user, users } = pool();
  users(8, 8000);
  const [quick, heavy] = [user().busy(20), user().busy(400)];
  await pass(30_000);
  const before = heavy.done;
  quick.waits.length = 0;
  await pass(20_000);
  expect(heavy.done - before).toBeGreaterThanOrEqual(45);
  expect(Math.max(...quick.waits)).toBe(0);
});

test('a slow user gets its calls done among many quick ones', async () => {
  const { user, users } = pool();
  const slow = user().busy(2000);
  users(30, 20);
  await pass(10_000);
  expect(slow).toMatchObject({ done: 5, gaveWay: 0 });
});

test('vital users find their connections free, and never give way', async () => {
  const { user, users, seen } = pool(6, 2);
  users(8, 8000);
  await pass(1000);
  expect(seen.most).toBe(4);
  const vital = user({ vital: true }).busy(3000, 2);
  user().busy(20);
  await pass(9000);
  expect(vital).toMatchObject({ done: 6, gaveWay: 0 });
  expect(Math.max(...vital.waits)).toBe(0);
  expect(seen.most).toBe(6);
});

test('a wait ends with its signal, or when the user leaves, and takes no connection', async () => {
  const { admission, user } = pool(1);
  const [holder, aborted, gone, next] = [user(), user(), user(), user()];
  const stop = new AbortController();
  const calls = Promise.allSettled([
    holder.call(100),
    aborted.call(5, stop.signal),
    gone.call(5),
    next.call(5),
  ]);
  stop.abort(new Error('aborted'));
  admission.leave(gone.member, new Error('left'));
  await pass(105);
  expect((await calls).map((one: any) => one.reason?.message)).toEqual([
    undefined,
    'aborted',
    'left',
    undefined,
  ]);
  expect(next.waits).toEqual([100]);
});
