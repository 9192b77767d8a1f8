import { jest } from '@jest/globals';
import { Heartbeat } from './heartbeat.js';
import { Lease } from './lease.js';
import { Turn } from './schedules/turn.js';

const NEVER = new Promise(() => undefined);
const pass = (ms) => jest.advanceTimersByTimeAsync(ms);

/** A relay whose source gives it the lanes 0 and 1 of each destination, until a test changes its answers. */
async function relayWith(leaseMs = 2000) {
  const answers = {
    beat: {},
    heartbeat: jest.fn(async () => ({
      renewed: true,
      roster: '1',
      report_error: null,
      ...answers.beat,
    })),
    renew_lease: jest.fn(async (values) => ({
      renewed: true,
      roster: '1',
      shares: values[1].map((destination) => ({ destination, share: 2, lanes: [0, 1] })),
    })),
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
  const heartbeat = new Heartbeat(store, store, { beaten() {}, leave() {} }, leaseMs, logger);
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
  const take = async (onChange = () => undefined, destinations = 1) => {
    const lease = new Lease(source);
    const shares = Array.from({ length: destinations }, (_, n) => lease.shareOf(`d${n}`, onChange));
    lease.take();
    await pass(0);
    answers.renew_lease.mockClear();
    return Object.assign(lease, { shares });
  };
  answers.heartbeat.mockClear();
  return { answers, heartbeat, logger, source, take };
}

beforeEach(() => jest.useFakeTimers());
afterEach(() => jest.useRealTimers());

test('one timer and one statement keep the lanes of a thousand destinations and a scheduled run', async () => {
  const { answers, source, take } = await relayWith();
  const lease = await take(undefined, 1000);
  const turn = new Turn(source, 'retention');
  await turn.take(new Date().toISOString());
  await pass(4000);
  expect(jest.getTimerCount()).toBe(1);
  expect(answers.heartbeat).toHaveBeenCalledTimes(8);
  expect(answers.heartbeat.mock.lastCall[0].slice(5, 7)).toEqual([lease.id, [turn.id]]);
  expect(answers.renew_lease).not.toHaveBeenCalled();
  expect([lease.valid, lease.shares.every(({ lanes }) => lanes.length === 2)]).toEqual([
    true,
    true,
  ]);
});

test('an idle relay beats three times in a lease, and keeps it', async () => {
  const { answers, take } = await relayWith(6000);
  const lease = await take();
  await pass(12_000);
  expect([answers.heartbeat.mock.calls.length, lease.valid]).toEqual([6, true]);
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
  await pass(400);
  expect([lease.valid, onChange.mock.calls.length]).toEqual([true, 1]);
  await pass(200);
  expect(lease.valid).toBe(false);
});

test.each([
  ['it was not renewed', { renewed: false }, false],
  ['the roster has changed', { roster: '2' }, true],
  ['another lease is out of date', { roster: null }, true],
])('a lease asks for its lanes if %s, and no beat waits for that', async (_, beat, valid) => {
  const { answers, take } = await relayWith();
  const lease = await take();
  answers.beat = beat;
  answers.renew_lease.mockReturnValue(NEVER);
  await pass(3000);
  expect(answers.renew_lease).toHaveBeenCalledTimes(1);
  expect(answers.heartbeat).toHaveBeenCalledTimes(4);
  expect([lease.valid, lease.shares[0].lanes]).toEqual([valid, [0, 1]]);
});

test('an answer that comes during a renewal calls for another only if its roster differs', async () => {
  const { answers, take } = await relayWith(60_000);
  const lease = await take();
  const answer = answers.renew_lease.getMockImplementation();
  answers.renew_lease.mockImplementation(async (values) => {
    await new Promise((resolve) => setTimeout(resolve, 100));
    return answer(values);
  });
  async function renewalsWith(roster) {
    answers.renew_lease.mockClear();
    lease.compare(null);
    await pass(50);
    lease.compare(roster);
    await pass(300);
    return answers.renew_lease.mock.calls.length;
  }
  expect([await renewalsWith('1'), await renewalsWith('2')]).toEqual([1, 2]);
});

test('lanes that several destinations give up at one moment go in one statement', async () => {
  const { answers, take } = await relayWith();
  const lease = await take(undefined, 2);
  void lease.giveUp('d0', [0]);
  void lease.giveUp('d1', [0, 1]);
  await pass(0);
  expect(answers.renew_lease.mock.calls.map(([values]) => values.slice(3))).toEqual([
    [
      ['d0', 'd1', 'd1'],
      [0, 0, 1],
    ],
  ]);
});

test('a late answer does not bring back a lease that has ended', async () => {
  const { answers, heartbeat, take } = await relayWith();
  const lease = await take();
  let answer;
  answers.heartbeat.mockReturnValueOnce(new Promise((resolve) => (answer = resolve)));
  await pass(700);
  await lease.end();
  answer({ renewed: true, roster: null, report_error: null });
  await pass(1000);
  expect([heartbeat.lease, lease.valid]).toEqual([undefined, false]);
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
  await pass(1200);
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
