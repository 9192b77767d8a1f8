import { CONTENT_CASES } from './content-cases.js';
import { DURABILITY_CASES } from './durability-cases.js';
import { EPOCH_CASES } from './epoch-cases.js';
import { FAULT_CASES } from './fault-cases.js';
import { MARK_CASES } from './mark-cases.js';
import { REPEAT_CASES } from './repeat-cases.js';
import { expectReaderToAgree, STORE_CASES } from './store-cases.js';
import type { SinkSubject } from './subject.js';
import { TABLE_CASES } from './table-cases.js';
import { Trial } from './trial.js';
import { VALUE_CASES } from './value-cases.js';

export interface ConformanceCase {
  readonly name: string;
  /** Rejects with an `AssertionError`, or with the sink's own error. Allow it two minutes. */
  readonly run: () => Promise<void>;
}

/**
 * The tests that every sink has to pass, for any test runner. Run them one at a time. Those that
 * need an optional part of `subject` are left out without it.
 */
export function sinkConformance(subject: SinkSubject): ConformanceCase[] {
  return [
    ...REPEAT_CASES,
    ...CONTENT_CASES,
    ...VALUE_CASES,
    ...STORE_CASES,
    ...TABLE_CASES,
    ...EPOCH_CASES,
    ...MARK_CASES,
    ...FAULT_CASES,
    ...DURABILITY_CASES,
  ]
    .filter(({ applies }) => applies?.(subject) ?? true)
    .map((one) => ({
      name: one.name,
      async run(): Promise<void> {
        const fixture = await subject.open();
        try {
          // A fault leaves dead connections behind, and only a write is tried again.
          const also = [...FAULT_CASES, ...DURABILITY_CASES].includes(one)
            ? undefined
            : expectReaderToAgree;
          await one.check(new Trial(subject, fixture, also));
        } finally {
          await fixture.sink.close?.();
          await fixture.close?.();
        }
      },
    }));
}
