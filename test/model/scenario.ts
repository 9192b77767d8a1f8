import fc from 'fast-check';

const small = fc.nat(7);
const writer = fc.nat(2);
const key = fc.constantFrom('a', 'a', 'b', 'c', null);
const step = (does, fields = {}) =>
  fc.record({ does: fc.constant(does), ...fields }, { noNullPrototype: true });

const rules = {
  from: fc.constantFrom('beginning', 'now'),
  kind: fc.constantFrom('side effect', 'side effect', 'receiver', 'store', 'pull'),
  onFailure: fc.constantFrom('hold', 'hold', 'continue'),
  batchSize: fc.constantFrom(1, 3, 100),
  concurrency: fc.constantFrom(1, 3),
};

// `back` counts from the newest event, so that a step stays meaningful when a scenario shrinks.
const rows = { destination: small, back: fc.oneof(fc.constant('all'), small) };

const write = (fault) =>
  step('write', { keys: fc.array(key, { minLength: 1, maxLength: 4 }), fault });

const steps: [number, fc.Arbitrary<any>][] = [
  [8, write(fc.constantFrom(null, null, 'error', 'refusal', 'stall'))],
  [1, step('begin', { writer, isolation: fc.constantFrom('read committed', 'repeatable read') })],
  [3, step('append', { writer, key })],
  [2, step('commit', { writer })],
  [1, step('rollback', { writer })],
  [2, step('break', { ...rows, fault: fc.constantFrom('error', 'refusal', 'stall', 'outage') })],
  [2, step('mend')],
  [4, step('reset', { ...rows, forced: fc.boolean(), leftOpen: fc.boolean() })],
  [2, step('skip', { ...rows, leftOpen: fc.boolean() })],
  [1, step('lose leases')],
  [1, step('add destination', rules)],
  [1, step('back up stores')],
  [2, step('restore stores', { to: fc.constantFrom('backup', 'backup', 'emptied', 'dropped') })],
  [5, step('pause')],
  [2, step('settle', { restart: fc.boolean() })],
];

const anyStep = fc.oneof(...steps.map(([weight, arbitrary]) => ({ weight, arbitrary })));
const upTo = (maxLength) => fc.array(anyStep, { minLength: 1, maxLength, size: 'max' });
const scenariosOf = (all) =>
  fc.record(
    { first: fc.record(rules, { noNullPrototype: true }), steps: all, mirrored: fc.boolean() },
    { noNullPrototype: true },
  );

export const scenarios = scenariosOf(upTo(50));

// A promotion takes seconds, so each is given something to lose, a call in flight, and new events that follow.
const failover = fc
  .tuple(
    upTo(12),
    fc.constantFrom([{ does: 'lag' }], [{ does: 'lag' }], [{ does: 'lag' }], []),
    upTo(8),
    step('mend'),
    write(fc.constantFrom('stall', 'stall', 'stall', null)),
    step('fail over', {
      keys: fc.array(key, { minLength: 6, maxLength: 20, size: 'max' }),
      answered: fc.constantFrom(true, true, false),
    }),
    upTo(6),
  )
  .map((parts) => parts.flat());

export const failoverScenarios = scenariosOf(
  fc.array(failover, { minLength: 1, maxLength: 2 }).map((rounds) => rounds.flat()),
);
