import { readFileSync } from 'node:fs';
import { check, expectedContent, VIOLATIONS } from './checker.js';
import { payloadOf } from './ledger.js';

/** A faultless run: a is written twice, b is deleted, one write is rolled back and one answer is lost. */
function evidence() {
  const entry = (type, key, revision, state = 'acknowledged', transaction = 0) => ({
    type,
    key,
    revision,
    state,
    transaction,
    endedAt: 1000,
  });
  const ledger = [
    entry('thing.changed', 'a', 1),
    entry('thing.ordered', 'a', 2),
    entry('thing.deleted', 'b', 1, 'unknown', 1),
    entry('thing.changed', 'a', 3, 'rolled back', 2),
    entry('thing.changed', 'c', 1, 'unknown', 3),
  ];
  const copy = (n, at = 1010) => ({ n, at, relay: 0, content: expectedContent(ledger[n], n) });
  const all = () => [0, 1, 2].map((n) => copy(n));
  return {
    copy,
    ledger,
    transactions: new Set([0, 1]),
    outbox: all(),
    logs: [{ rows: all(), arrivals: all() }],
    hooks: { hook: all(), mail: [copy(1)] },
    mirror: { rows: [{ key: 'a', version: 2, payload: payloadOf(1) }], stepsBack: 0 },
    resets: [],
    faults: [],
  };
}

const crash = (fields) => ({ hits: [0], startedAt: 1020, feltUntil: 2000, ...fields });

test.each([
  ['nothing', () => {}, {}],
  ['an acknowledged event that the outbox lacks', (run) => run.outbox.shift(), { lost: 1 }],
  [
    'an event whose answer was lost, but which committed',
    (run) => run.logs[0].rows.pop(),
    { lost: 1 },
  ],
  ['a side effect that never came', (run) => run.hooks.mail.pop(), { lost: 1 }],
  ['a rolled-back event', (run) => run.hooks.hook.push(run.copy(3)), { invented: 1 }],
  [
    'an event whose answer was lost, and which did not commit',
    (run) => run.logs[0].rows.push(run.copy(4)),
    { invented: 1 },
  ],
  ['an unknown id', (run) => run.outbox.push({ n: -1 }), { invented: 1 }],
  [
    'a type that the side effect does not take',
    (run) => run.hooks.mail.push(run.copy(0)),
    { invented: 1 },
  ],
  ['other content', (run) => run.hooks.hook[0].content++, { changed: 1 }],
  ['a webhook out of order', (run) => run.hooks.hook.reverse(), { outOfOrder: 1 }],
  ['a log out of order', (run) => run.logs[0].arrivals.reverse(), { outOfOrder: 1 }],
  ['a mirror that stepped back', (run) => run.mirror.stepsBack++, { outOfOrder: 1 }],
  [
    'a stale mirror row',
    (run) => (run.mirror.rows[0].payload = payloadOf(0)),
    { mirrorRowsThatDiffer: 1 },
  ],
  ['a missing mirror row', (run) => run.mirror.rows.pop(), { mirrorRowsThatDiffer: 1 }],
  [
    'a revived mirror row',
    (run) => run.mirror.rows.push({ key: 'b' }),
    { mirrorRowsThatDiffer: 1 },
  ],
  [
    'a reset with no repeat',
    (run) => run.resets.push({ numbers: [0], at: 1500 }),
    { resetsIgnored: 1 },
  ],
  [
    'a reset and its repeat',
    (run) => (run.resets.push({ numbers: [0], at: 1500 }), run.hooks.hook.push(run.copy(0, 1600))),
    { repeats: 1 },
  ],
  [
    'a long wait',
    (run) => (run.hooks.hook[2].at = 8010),
    { longestStallMs: 7000, longestWaitMs: 7010 },
  ],
  ...[
    ['no fault', [], 1],
    ['a crash of its relay', [crash({})], 0],
    ['a crash of another relay', [crash({ hits: [1] })], 1],
    ['a crash long after', [crash({ startedAt: 9000, feltUntil: 9999 })], 1],
    ['a crash long before', [crash({ startedAt: 0, feltUntil: 500 })], 1],
  ].map(([name, faults, unexplained]) => [
    `a repeated side effect with ${name}`,
    (run) => (run.hooks.mail.push(run.copy(1, 9999)), (run.faults = faults)),
    { sideEffectsRepeated: 1, sideEffectsRepeatedUnexplained: unexplained },
  ]),
  ...[
    ['had begun before its freeze', {}, 0],
    ['began when it thawed', { begunAt: 7000 }, 1],
    ['sent long after it thawed', { at: 9999 }, 1],
    ['did not send', { relay: 2 }, 1],
  ].map(([name, fields, unexplained]) => [
    `a repeated side effect that a frozen relay ${name}`,
    (run) => {
      run.hooks.mail.push({ ...run.copy(1, 7010), relay: 1, begunAt: 0, ...(fields as any) });
      run.faults = [crash({ hits: [1], startedAt: 500, feltUntil: 8000 })];
    },
    { sideEffectsRepeated: 1, sideEffectsRepeatedUnexplained: unexplained },
  ]),
] as any)('it reports %s', (_, tamper, counts) => {
  const run = evidence();
  tamper(run);
  expect(check(run)).toMatchObject({
    committed: 3,
    ...Object.fromEntries(VIOLATIONS.map((name) => [name, 0])),
    ...counts,
  });
});

test('it shares no code with the relay', () => {
  const source = ['checker.ts', 'ledger.ts']
    .map((file) => readFileSync(new URL(file, import.meta.url), 'utf8'))
    .join('');
  expect([...source.matchAll(/from '(.*)'/g)].map(([, name]) => name)).toEqual([
    'node:crypto',
    'node:util',
    './ledger.js',
  ]);
});
