import { Caution } from './caution.js';

/** Plays a drain against a destination, in steps of 50 ms. A call takes no time. */
function simulate({ backlog, accepts, goodEveryMs = 0, caution = new Caution(false) }) {
  const owed = new Map();
  const calls = [];
  const waits = [];
  let [now, seq] = [0, 0];
  const add = (good, type = 'any') =>
    owed.set(++seq, { seq, good, type, at: now, attempts: 0, retryAt: null });
  for (let n = 0; n < backlog; n++) add(false);
  caution.arrived(1);

  function read({ takes, rows, retryRows, from = 0, unlike }) {
    const all = [...owed.values()];
    const ready = takes === 'retry' ? [] : all.filter((row) => !row.attempts && row.seq >= from);
    const due = all.filter((row) => row.attempts && row.retryAt <= now);
    due.sort((a, b) => a.retryAt - b.retryAt);
    const retries = [
      ...due.filter((row) => row.attempts <= 3).slice(0, retryRows[2]),
      ...due.filter((row) => row.attempts > 3).slice(0, retryRows[3]),
    ].slice(0, Math.ceil(Math.min(rows, 128) / 2));
    return [
      ...retries,
      ...(unlike ? ready.filter(({ type }) => !unlike.includes(type)).slice(-1) : ready),
    ]
      .slice(0, Math.min(rows, 128))
      .map((row) => ({
        row,
        queue: 0,
        attempts: row.attempts,
        retry: row.attempts > 0,
        erred: row.attempts > 0,
        event: { seq: String(row.seq), type: row.type },
      }));
  }

  function call(delivery) {
    const { row } = delivery;
    calls.push(now);
    if (accepts(row, now)) {
      owed.delete(row.seq);
      if (row.good) waits.push(now - row.at);
      return caution.count({ delivery }, now);
    }
    row.retryAt = now + Math.min(4000, 200 * 2 ** row.attempts++);
    return caution.count({ delivery, setback: { retryMs: 1 } as any }, now);
  }

  function runUntil(end) {
    for (; now < end; now += 50) {
      if (now % goodEveryMs === 50) caution.arrived((add(true), seq));
      for (const plan of caution.plan(now, 16).plans) {
        const batch: any = read(plan);
        caution.read(plan, batch, now);
        batch.some(call);
      }
    }
  }
  const rate = (from, to) =>
    calls.filter((at) => at >= from && at < to).length / ((to - from) / 1000);
  /** Ten events, of which only the fifth is good. */
  function burst(goodType?) {
    for (let n = 0; n < 10; n++)
      caution.arrived((add(n === 4, n === 4 ? goodType : undefined), seq));
  }
  return { runUntil, rate, waits, owed, add, burst };
}

test('2,000 events that always err come down to a trickle, and good ones never wait for them', () => {
  const run = simulate({ backlog: 2000, accepts: ({ good }) => good, goodEveryMs: 200 });
  run.runUntil(60_000);
  expect(run.rate(50_000, 60_000) - 5).toBeCloseTo(20, -1);
  expect([run.waits.length, Math.max(...run.waits)]).toEqual([300, 0]);
  expect([...run.owed.values()].every(({ attempts }) => attempts > 3)).toBe(true);
});

test('a destination that errs on everything is probed a few times a second, and then caught up at once', () => {
  const run = simulate({ backlog: 3000, accepts: (_, now) => now >= 20_000, goodEveryMs: 100 });
  run.runUntil(20_000);
  expect(run.rate(6000, 20_000)).toBeGreaterThan(2);
  expect(run.rate(6000, 20_000)).toBeLessThan(5);
  run.runUntil(24_000);
  expect(run.owed.size).toBe(0);
});

test('a good event gets through at once, although its destination counts as down', () => {
  const run = simulate({ backlog: 100, accepts: ({ good }) => good });
  run.runUntil(20_000);
  run.add(true);
  run.runUntil(20_100);
  expect(run.waits).toEqual([0]);
});

test('so does one among events that err, if its type has not erred', () => {
  const run = simulate({ backlog: 100, accepts: ({ good }) => good });
  run.runUntil(20_000);
  run.burst('other');
  run.runUntil(20_100);
  expect(run.waits).toEqual([0]);
});

test('a destination that takes a rare event while others err does not count as down for two minutes', () => {
  const run = simulate({ backlog: 100, accepts: ({ good }) => good });
  run.runUntil(20_000);
  run.add(true);
  for (const until of [50_000, 80_000]) {
    run.runUntil(until);
    run.burst();
  }
  run.runUntil(220_000);
  expect(run.waits).toEqual([0, 0, 0]);
  expect(run.rate(210_000, 220_000)).toBeLessThan(5);
});

test('with maxAttempts, every event has its attempts when they are due', () => {
  const run = simulate({ backlog: 200, accepts: () => false, caution: new Caution(true) });
  run.runUntil(20_000);
  expect(run.rate(12_000, 20_000)).toBeGreaterThan(40);
});

test('retries share a call only after several have got through, and no longer once one errs', () => {
  const caution = new Caution(false);
  const delivery: any = { erred: true, retry: true, attempts: 1, event: {} };
  const sizes = Array.from(
    { length: 9 },
    () => (caution.count({ delivery }, 0), caution.retriesTogether),
  );
  expect(sizes).toEqual([1, 1, 1, 1, 1, 1, 1, 8, 9]);
  caution.count({ delivery, setback: { retryMs: 1 } as any }, 0);
  expect(caution.retriesTogether).toBe(1);
});
