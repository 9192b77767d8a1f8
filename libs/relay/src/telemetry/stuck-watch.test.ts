import { watchForStuck } from './stuck-watch.js';

test('a passing error is not told, and neither a pause nor a silent source is a recovery', async () => {
  const readings = [
    ['stuck', 0.01],
    ['idle', 0],
    ['stuck', 5],
    ['stuck', 6],
    ['paused', 7],
    undefined,
    ['delivering', 8],
  ];
  const [stop, told] = [new AbortController(), []];
  let count = 0;
  const read = async () => {
    if (count === readings.length) stop.abort();
    const [state, lagSeconds] = readings[count++] ?? [];
    return state && { destinations: [{ destination: 'main', state, lagSeconds, estimated: [] }] };
  };
  await watchForStuck({ read } as any, {
    destinations: ['main'],
    stuckAfterMs: 50,
    stopping: stop.signal,
    tell: ({ type }) => told.push([count, type]),
  });
  expect(told).toEqual([
    [3, 'destination.stuck'],
    [7, 'destination.recovered'],
  ]);
});
