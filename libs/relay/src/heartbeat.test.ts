import { jest } from '@jest/globals';
import { Lease } from './drain/lease.js';
import { Heartbeat } from './heartbeat.js';
import { Turn } from './schedules/turn.js';

const NEVER = new Promise(() => undefined);
const pass = (ms) => jest.advanceTimersByTimeAsync(ms);

/** A relay whose source gives each lease the lanes 0 and 1, until a test changes its answers. */
async function relayWith(leaseMs = 2000) {
  const standing = { share: 2, owned: [0, 1], mayClaim: false };
  const answers = {
    standing,
    beat: {},
    heartbeat: jest.fn(async (values) => ({
      standings: Object.fromEntries(values[5].map((id) => [id, answers.standing])),
      report_error: null,
      ...answers.beat,
    })),
    renew_lease: jest.fn(async () => ({ renewed: true, ...standing })),
    end_lease: jest.fn(),
    follow_clock: jest.fn(() => NEVER),
  };
  const store = {
    call: async (name) => answers[name](),
    row: (name, values) => answers[name](values),
    value: (name) => answers[name](),
    rows: async () => [],
    finds: async () => true,
  };
  const logger = { warn: jest.fn() };
  const heartbeat = new Heartbeat(store, store, leaseMs, logger);
  const source = {
    config: { leaseMs },
    control: store,
    telemetry: { outbox: store },
    stopping: new AbortController().signal,
    heartbeat,
    logger,
  };
  heartbeat.start(['main']);
  await pass(0);
  const take = async (onChange = () => undefined) => {
    const lease = new Lease(source, 'main', onChange);
    await lease.keep();
    answers.renew_lease.mockClear();
    return lease;
  };
  answers.heartbeat.mockClear();
  return { answers, heartbeat, logger, source, take };
}

beforeEach(() => jest.useFakeTimers());
afterEach(() => jest.useRealTimers());

test('one timer and one statement keep a thousand leases and a scheduled run', async () => {
  const { answers, source, take } = await relayWith();
  const leases = await Promise.all(Array.from({ length: 1000 }, () => take()));
  const turn = new Turn(source, 'retention');
  await turn.take(new Date().toISOString());
  await pass(4000);
  expect(jest.getTimerCount()).toBe(1);
  expect(answers.heartbeat).toHaveBeenCalledTimes(8);
  expect(answers.heartbeat.mock.lastCall[0][6]).toEqual([turn.id]);
  expect(answers.renew_lease).not.toHaveBeenCalled();
  expect(leases.every(({ valid }) => valid)).toBe(true);
});

test('a relay that holds nothing beats every four seconds', async () => {
  const { answers } = await relayWith(5000);
  await pass(12_000);
  expect(answers.heartbeat).toHaveBeenCalledTimes(3);
});

test('a lease counts from when the beat was sent, and wakes its drain when it is valid again', async () => {
  const { answers, take } = await relayWith();
  const onChange = jest.fn();
  const lease = await take(onChange);
  const answer = answers.heartbeat.getMockImplementation();
  answers.heartbeat.mockImplementation(async (values) => {
    await new Promise((resolve) => setTimeout(resolve, 1800));
    return answer(values);
  });
  onChange.mockClear();
  await pass(2100);
  expect(lease.valid).toBe(false);
  await pass(300);
  expect([lease.valid, onChange.mock.calls.length]).toEqual([true, 1]);
  await pass(200);
  expect(lease.valid).toBe(false);
});

test.each([
  ['it was not renewed', undefined, false],
  ['the source gives it other lanes', { share: 2, owned: [0], mayClaim: false }, false],
  ['its share has changed', { share: 1, owned: [0, 1], mayClaim: false }, true],
  ['there are lanes to claim', { share: 2, owned: [0, 1], mayClaim: true }, true],
])('a lease asks for its lanes if %s, and no beat waits for that', async (_, standing, valid) => {
  const { answers, take } = await relayWith();
  const lease = await take();
  answers.standing = standing;
  answers.renew_lease.mockReturnValue(NEVER);
  await pass(3000);
  expect(answers.renew_lease).toHaveBeenCalledTimes(1);
  expect(answers.heartbeat).toHaveBeenCalledTimes(6);
  expect([lease.valid, lease.lanes]).toEqual([valid, [0, 1]]);
});

test('a late answer does not bring back a lease that has ended', async () => {
  const { answers, take } = await relayWith();
  const lease = await take();
  let answer;
  answers.heartbeat.mockReturnValueOnce(new Promise((resolve) => (answer = resolve)));
  await pass(500);
  await lease.end();
  answer({ standings: null, report_error: null });
  await pass(1000);
  expect([lease.taken, lease.valid]).toEqual([false, false]);
  expect(answers.renew_lease).not.toHaveBeenCalled();
});

test('a scheduled run is aborted when another has taken over, and not when a beat fails', async () => {
  const { answers, source } = await relayWith();
  const turn = new Turn(source, 'retention');
  await turn.take(new Date().toISOString());
  answers.heartbeat.mockRejectedValueOnce(new Error('down'));
  await pass(1000);
  expect(turn.signal.aborted).toBe(false);
  answers.beat = { lost: [turn.id] };
  await pass(500);
  expect(turn.signal.aborted).toBe(true);
});

test('a count is sent until it has been reported, and then no more', async () => {
  const { answers, heartbeat, logger, take } = await relayWith();
  await take();
  heartbeat.count('main', { delivered: 3, oldest: Infinity });
  answers.heartbeat.mockRejectedValueOnce(new Error('down'));
  answers.beat = { report_error: 'locked' };
  await pass(1000);
  heartbeat.count('main', { delivered: 4, oldest: Infinity });
  answers.beat = {};
  await pass(1000);
  expect(answers.heartbeat.mock.calls.map(([values]) => values[3][0])).toEqual([3, 3, 7, 0]);
  expect(logger.warn).toHaveBeenCalledTimes(1);
});

test('beats go on while the clock is being followed, which is done once at a time', async () => {
  const { answers, take } = await relayWith();
  const lease = await take();
  answers.beat = { stepped_back: true };
  await pass(10_000);
  expect(answers.follow_clock).toHaveBeenCalledTimes(1);
  expect(lease.valid).toBe(true);
});
