import { Doubts } from './doubts.js';

function scene() {
  const doubts = new Doubts();
  const attempts = new Map();
  const delivery = (id) => ({ event: { id }, attempts: attempts.get(id) ?? 0 }) as any;
  return {
    accept: (id, now, beganAt = now) => doubts.accepted([delivery(id)], beganAt, now),
    refuse: (id, ...times) =>
      times.map((now) => {
        const verdict = doubts.refused(delivery(id), doubts.witness, now);
        attempts.set(id, delivery(id).attempts + 1);
        return verdict;
      }),
  };
}

test('an event fails once another was accepted between its refusals', () => {
  const { accept, refuse } = scene();
  refuse('bad', 0);
  accept('good', 10);
  expect(refuse('bad', 200, 600)).toEqual(['retry', 'proven']);
});

test('a slow acceptance from before the refusals began proves nothing', () => {
  const { accept, refuse } = scene();
  refuse('a', 100);
  accept('slow', 250, 50);
  expect(refuse('a', 300, 700, 1500)).toEqual(['retry', 'retry', 'retry']);
});

test('an event with no other to compare fails after five seconds, unproven', () => {
  expect(scene().refuse('a', 0, 200, 4999, 5000)).toEqual(['retry', 'retry', 'retry', 'unproven']);
});

test('nothing fails while everything is refused, however long that lasts', () => {
  const { refuse } = scene();
  const ids = ['a', 'b', 'c', 'd'];
  const verdicts = [0, 200, 6000, 86_400_000].flatMap((now) =>
    ids.flatMap((id) => refuse(id, now)),
  );
  expect(new Set(verdicts)).toEqual(new Set(['retry']));
});

test('nothing fails while the destination accepts what it had refused', () => {
  const { accept, refuse } = scene();
  refuse('a', 0);
  refuse('b', 0);
  accept('b', 200);
  expect(refuse('a', 210, 600, 5199, 5200)).toEqual(['retry', 'retry', 'retry', 'proven']);
});
