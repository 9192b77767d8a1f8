import fc from 'fast-check';

const small = fc.nat(7);
const writer = fc.nat(2);
const key = fc.constantFrom('a', 'a', 'b', 'c', null);
const step = (does, fields = {}) =>
  fc.record({ does: fc.constant(does), ...fields }, { noNullPrototype: true });

const rules = {
  from: fc.constantFrom('beginning', 'now'),
  sideEffect: fc.boolean(),
  onFailure: fc.constantFrom('hold', 'hold', 'continue'),
  batchSize: fc.constantFrom(1, 3, 100),
  concurrency: fc.constantFrom(1, 3),
};

// `back` counts from the newest event, so that a step stays meaningful when a scenario shrinks.
const rows = { destination: small, back: fc.oneof(fc.constant('all'), small) };

const steps: [number, fc.Arbitrary<any>][] = [
  [
    8,
    step('write', {
      keys: fc.array(key, { minLength: 1, maxLength: 4 }),
      fault: fc.constantFrom(null, null, 'error', 'refusal', 'stall'),
    }),
  ],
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
  [5, step('pause')],
  [2, step('settle', { restart: fc.boolean() })],
];

export const scenarios = fc.record(
  {
    first: fc.record(rules, { noNullPrototype: true }),
    steps: fc.array(fc.oneof(...steps.map(([weight, arbitrary]) => ({ weight, arbitrary }))), {
      minLength: 1,
      maxLength: 50,
      size: 'max',
    }),
  },
  { noNullPrototype: true },
);
