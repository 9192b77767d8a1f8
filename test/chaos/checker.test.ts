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
  const copy = (n, at = 1010) => ({
    n,
    at,
    relay: 0,
    epoch: 0,
    content: expectedContent(ledger[n], n),
  });
  const row = (n) => ({ key: ledger[n].key, version: ledger[n].revision, payload: payloadOf(n) });
  const filtered = (n) => {
    const copy = row(n);
    delete copy.payload.email;
    return copy;
  };
  const all = () => [0, 1, 2].map((n) => copy(n));
  return {
    copy,
    row,
    filtered,
    ledger,
    transactions: new Set([0, 1]),
    outbox: all().map((row) => ({ ...row, seq: row.n + 1, flagged: [] })),
    logs: [{ name: 'log', rows: all(), arrivals: all() }],
    hooks: { hook: all(), mail: [copy(1)] },
    mirror: { rows: [row(1)], repairedRows: [row(1)], steps: [] },
    chosen: { rows: [filtered(1)], repairedRows: [filtered(1)], leaks: [] },
    pull: { arrivals: [copy(1), copy(2)], holds: [] },
    resets: [],
    faults: [],
    failovers: [],
    looks: [],
  };
}

const NO_VIOLATION = Object.fromEntries(VIOLATIONS.map((name) => [name, 0]));

const hold = (from, to, key = 'a') => ({ key, askedAt: from - 5, from, to });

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
  [
    'a flag of an event that never came',
    (run) => (run.hooks.hook.pop(), run.outbox.forEach((row) => (row.flagged = ['hook', 'log']))),
    { lost: 1, falselyFlagged: 1 },
  ],
  ['a seq that jumped', (run) => (run.outbox[2].seq = 1e13), { seqsThatJumped: 1 }],
  [
    'a version that jumped',
    (run) => (run.hooks.hook[0].content = expectedContent({ ...run.ledger[0], revision: 1e13 }, 0)),
    { changed: 1 },
  ],
  ['a rolled-back event', (run) => run.hooks.hook.push(run.copy(3)), { invented: 1 }],
  [
    'an event whose answer was lost, and which did not commit',
    (run) => run.logs[0].rows.push(run.copy(4)),
    { invented: 1 },
  ],
  ['an unknown id', (run) => run.outbox.push({ n: -1, flagged: [] }), { invented: 1 }],
  [
    'a type that the side effect does not take',
    (run) => run.hooks.mail.push(run.copy(0)),
    { invented: 1 },
  ],
  ['other content', (run) => run.hooks.hook[0].content++, { changed: 1 }],
  ['a webhook out of order', (run) => run.hooks.hook.reverse(), { outOfOrder: 1 }],
  ['a log out of order', (run) => run.logs[0].arrivals.reverse(), { outOfOrder: 1 }],
  [
    'a mirror that stepped back',
    (run) => run.mirror.steps.push({ from: 1, to: 0 }),
    { outOfOrder: 1 },
  ],
  [
    'a stale mirror row',
    (run) => (run.mirror.rows[0].payload = payloadOf(0)),
    { mirrorRowsThatDiffer: 1 },
  ],
  ['a chosen key with no row', (run) => run.chosen.rows.pop(), { filteredRowsThatDiffer: 1 }],
  [
    'a row with what is omitted',
    (run) => (run.chosen.rows = [run.row(1)]),
    { filteredRowsThatDiffer: 1 },
  ],
  [
    'an omitted value that was in the store for a while',
    (run) => run.chosen.leaks.push({}),
    { leaks: 1 },
  ],
  [
    'a flag of an event that no consumer acknowledged',
    (run) => (run.pull.arrivals.pop(), (run.outbox[2].flagged = ['pull'])),
    { lost: 1, falselyFlagged: 1 },
  ],
  [
    'a reset that no consumer saw',
    (run) => (run.resets.push({ numbers: [1], at: 1500 }), run.hooks.hook.push(run.copy(1, 1600))),
    { resetsIgnored: 1 },
  ],
  [
    'two consumers with one key',
    (run) => run.pull.holds.push(hold(20, 40), hold(10, 30)),
    { keysShared: 1 },
  ],
  [
    'consumers that take turns',
    (run) => run.pull.holds.push(hold(10, 30), hold(30, 40), hold(20, 40, 'b')),
    {},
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
    ...NO_VIOLATION,
    ...counts,
  });
});

/**
 * The same, and then a failover at 20 s, to a standby that has lagged since 10 s. It loses events 5 to 8,
 * which had arrived everywhere. Event 9 is then the second to be a@3.
 */
function failedOver() {
  const run: any = evidence();
  const entry = (type, key, revision, transaction, endedAt) =>
    run.ledger.push({ type, key, revision, state: 'acknowledged', transaction, endedAt });
  entry('thing.changed', 'a', 3, 4, 15_000);
  entry('thing.ordered', 'a', 4, 4, 15_000);
  entry('thing.changed', 'b', 2, 4, 15_000);
  entry('thing.changed', 'd', 1, 4, 15_000);
  entry('thing.changed', 'a', 3, 5, 25_000);
  run.transactions.add(5);
  run.failovers.push({ laggedFrom: 10_000, killedAt: 19_000, promotedAt: 20_000 });

  const later = () => [
    ...[5, 6, 7, 8].map((n) => run.copy(n, 15_010)),
    { ...run.copy(9, 25_010), epoch: 7 },
  ];
  for (const copies of [run.hooks.hook, run.logs[0].rows, run.logs[0].arrivals])
    copies.push(...later());
  run.hooks.mail.push(run.copy(6, 15_010));
  run.pull.arrivals.push(run.copy(6, 15_010));
  run.outbox.push({ ...run.copy(9), seq: 4, flagged: ['hook', 'log'] });
  run.mirror = {
    rows: [9, 7, 8].map(run.row),
    repairedRows: [run.row(9)],
    steps: [{ from: 6, to: 9 }],
  };
  // Event 9 is not chosen.
  Object.assign(run.chosen, { rows: [7, 8].map(run.filtered), repairedRows: [] });
  run.looks.push({ lost: 4, held: 4, reported: true });
  return run;
}

const lostReset = { numbers: [0], at: 15_000, endedAt: 15_010, transaction: -1 };

test.each([
  [
    'nothing but the loss',
    () => {},
    { committed: 4, commitsLostInFailovers: 4, lostCommitsAtTheWebhook: 4, lossesReported: 1 },
  ],
  [
    'a commit that is missing, though it ended before the lag',
    (run) => (run.transactions.delete(0), run.outbox.splice(0, 2)),
    { lost: 2, commitsLostInFailovers: 4 },
  ],
  [
    'a commit that is missing, though it ended after the promotion',
    (run) => (run.transactions.delete(5), run.outbox.pop()),
    { lost: 1, commitsLostInFailovers: 4 },
  ],
  [
    'a new event that was flagged in place of a lost one',
    (run) => run.hooks.hook.pop(),
    { lost: 1, falselyFlagged: 1 },
  ],
  [
    'a rolled-back event of that time',
    (run) => ((run.ledger[3].endedAt = 15_000), run.logs[0].rows.push(run.copy(3))),
    { invented: 1 },
  ],
  ['a lost event with other content', (run) => run.hooks.hook[3].content++, { changed: 1 }],
  [
    'a lost event that is in the outbox',
    (run) => run.outbox.push({ ...run.copy(5), flagged: [] }),
    { invented: 1 },
  ],
  [
    'a new event in the old epoch',
    (run) => (run.hooks.hook.at(-1).epoch = 0),
    { historiesConfused: 2 },
  ],
  [
    'a repeat of an older event that outranks the newest',
    (run) => run.hooks.hook.push({ ...run.copy(0, 26_000), epoch: 8 }),
    { historiesConfused: 1 },
  ],
  [
    'a repeat of an older event in its own epoch',
    (run) => run.hooks.hook.push(run.copy(0, 26_000)),
    {},
  ],
  [
    'a lost event that a new one did not replace in the mirror',
    (run) => (run.mirror.rows[0] = run.row(6)),
    { mirrorRowsThatDiffer: 1 },
  ],
  [
    'a row whose key has left the choice',
    (run) => run.chosen.rows.push(run.filtered(1)),
    { filteredRowsThatDiffer: 1 },
  ],
  [
    'lost events that a repair left in the filtered mirror',
    (run) => (run.chosen.repairedRows = run.chosen.rows),
    { filteredRowsThatDifferAfterRepair: 2 },
  ],
  [
    'a hold that it lost',
    (run) => run.pull.holds.push(hold(18_900, 20_900), hold(20_500, 20_600)),
    {},
  ],
  ['a mirror that never had the lost events', (run) => (run.mirror.rows = [run.row(9)]), {}],
  [
    'lost events that a repair left in the mirror',
    (run) => (run.mirror.repairedRows = run.mirror.rows),
    { mirrorRowsThatDifferAfterRepair: 2 },
  ],
  ...[
    ['from a lost event to one that was kept', 6, 1, 0],
    ['from a new event to a lost one of a higher version', 9, 6, 1],
    ['from a new event to an old one', 9, 1, 1],
    ['from one lost event to an earlier one', 6, 5, 1],
  ].map(([name, from, to, outOfOrder]) => [
    `a mirror row that went ${name}`,
    (run) => run.mirror.steps.push({ from, to }),
    { outOfOrder },
  ]),
  ...[
    [
      'a loss that a store holds, with no report',
      { held: 4, reported: false },
      { lossesUnreported: 1 },
    ],
    ['a loss that no store holds, with no report', { held: 0, reported: false }, {}],
    ['a report with no loss', { lost: 0, held: 0 }, { falseAlarms: 1 }],
  ].map(([name, look, counts]) => [name, (run) => Object.assign(run.looks[0], look), counts]),
  ['a reset that it lost', (run) => run.resets.push(lostReset), { resetsLostInFailovers: 1 }],
  [
    'a reset of that time that the new primary has',
    (run) => (run.resets.push(lostReset), run.transactions.add(-1)),
    { resetsIgnored: 1 },
  ],
  [
    'a reset from before the lag',
    (run) => run.resets.push({ ...lostReset, at: 5000, endedAt: 5010 }),
    { resetsIgnored: 1 },
  ],
  ...[
    ['was first sent while the standby lagged', 12_000, 21_000, 0],
    ['was first sent long before the lag', 5000, 21_000, 1],
    ['was repeated before the primary ended', 12_000, 13_000, 1],
    ['was first sent afterwards', 22_000, 23_000, 1],
  ].map(([name, first, second, unexplained]) => [
    `a repeated side effect that ${name}`,
    (run) => ((run.hooks.mail[0].at = first), run.hooks.mail.push(run.copy(1, second))),
    { sideEffectsRepeated: 1, sideEffectsRepeatedUnexplained: unexplained },
  ]),
] as any)('after a failover, it reports %s', (_, tamper, counts) => {
  const run = failedOver();
  tamper(run);
  expect(check(run)).toMatchObject({ ...NO_VIOLATION, ...counts });
});

test('a switchover excuses no missing commit', () => {
  const run = failedOver();
  delete run.failovers[0].laggedFrom;
  expect(check(run)).toMatchObject({ lost: 4, commitsLostInFailovers: 0 });
});

test('it shares no code with the relay', () => {
  const source = ['checker.ts', 'histories.ts', 'mirror-rules.ts', 'ledger.ts']
    .map((file) => readFileSync(new URL(file, import.meta.url), 'utf8'))
    .join('');
  expect([...source.matchAll(/from '(.*)'/g)].map(([, name]) => name)).toEqual([
    'node:crypto',
    './histories.js',
    './ledger.js',
    './mirror-rules.js',
    'node:util',
    './ledger.js',
  ]);
});

test("an endpoint must get its own tenant's events, in order and once, from its start until it is removed", () => {
  function violations(numbers, rest = {}) {
    const run = evidence();
    // Numbers 0 and 9 have the same tenant.
    while (run.ledger.length < 9) run.ledger.push(run.ledger[3]);
    run.ledger.push({ ...run.ledger[0], revision: 3 });
    const arrivals = numbers.map((n) => run.copy(n));
    const endpoint = {
      tenant: 'a',
      types: ['thing.changed', 'thing.ordered'],
      owedFrom: 0,
      arrivals,
      ...rest,
    };
    const [without, report] = [check(run), check({ ...run, endpoints: [endpoint] })];
    return VIOLATIONS.filter((name) => report[name] > without[name]);
  }
  expect(violations([0, 9])).toEqual([]);
  expect(violations([9], { owedFrom: 1 })).toEqual([]);
  expect(violations([0], { removed: true })).toEqual([]);
  expect(violations([0])).toEqual(['lost']);
  expect(violations([0, 1, 9])).toEqual(['invented']);
  expect(violations([9, 0])).toEqual(['outOfOrder']);
  expect(violations([0, 0, 9])).toEqual(['sideEffectsRepeatedUnexplained']);
});
