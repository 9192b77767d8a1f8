import { LookPace } from './look-pace.js';

/** The times of the looks up to `end`, with a minus for a glance. */
function looks(pace, armed, end) {
  const times = [];
  for (let next = pace.next(armed); next.at < end; next = pace.next(armed)) {
    pace.begin(next.at, next.full);
    times.push(next.full ? next.at : -next.at);
  }
  return times;
}

let pace;
beforeEach(() => (pace = new LookPace(125)).begin(0, true));

test('an idle relay looks every poll, and every eight seconds once writers ring', () => {
  expect(looks(pace, false, 400)).toEqual([125, 250, 375]);
  expect(looks(pace, true, 20_000)).toEqual([8375, 16_375]);
});

test('a ring brings a look at once, a stir within a poll, and a retry when it is due', () => {
  pace.ring();
  expect(looks(pace, true, 1000)).toEqual([5]);
  pace.stir();
  expect(looks(pace, true, 1000)).toEqual([130]);
  pace.expect(700);
  expect(looks(pace, true, 1000)).toEqual([700]);
});

test('after an event that did not ring, it glances soon, and then less and less often', () => {
  pace.arrived(0);
  const times = looks(pace, false, 400);
  expect(times.slice(0, 3)).toEqual([-1, -2, -3]);
  expect(times.length).toBeLessThan(30);
  expect(times.slice(-3)).toEqual([125, 250, 375]);
  expect([pace.isQuiet(19), pace.isQuiet(20)]).toEqual([false, true]);
});

test('a longer rest delays a poll, and no ring', () => {
  const pace = new LookPace(100);
  pace.begin(0, true);
  expect([pace.next(false, 50).at, pace.next(false, 500).at]).toEqual([100, 500]);
  pace.ring();
  expect(pace.next(false, 500).at).toBeLessThan(100);
});
