import { contentCases } from './content-cases.js';
import { durabilityCases } from './durability-cases.js';
import { epochCases } from './epoch-cases.js';
import { faultCases } from './fault-cases.js';
import { markCases } from './mark-cases.js';
import { repeatCases } from './repeat-cases.js';
import { storeCases } from './store-cases.js';
import type { SinkSubject } from './subject.js';
import { tableCases } from './table-cases.js';
import { Trial } from './trial.js';
import { valueCases } from './value-cases.js';

/** One test that `sinkConformance()` returns. */
export interface ConformanceCase {
  readonly name: string;
  /** Rejects with an `AssertionError`, or with the sink's own error. Allow it two minutes. */
  readonly run: () => Promise<void>;
}

const CALM = [repeatCases, contentCases, valueCases, storeCases, tableCases, epochCases, markCases];
// A fault leaves dead connections behind, and only a write is tried again, so these ask no reader.
const FAULTY = [faultCases, durabilityCases];

/**
 * The tests that every sink has to pass, for any test runner. Run them one at a time. Those that
 * need an optional part of `subject` are left out without it.
 */
export function sinkConformance(subject: SinkSubject): ConformanceCase[] {
  const cases: ConformanceCase[] = [];
  for (const group of [...CALM, ...FAULTY]) {
    group((name, check) => {
      async function run(): Promise<void> {
        const fixture = await subject.open();
        try {
          await check(new Trial(subject, fixture, CALM.includes(group)));
        } finally {
          await fixture.sink.close?.();
          await fixture.close?.();
        }
      }
      cases.push({ name, run });
    }, subject);
  }
  return cases;
}
