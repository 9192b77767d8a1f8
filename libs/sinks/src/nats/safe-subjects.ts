import { Outage } from '#core/sink';
import { FRESH_MS, RecentChecks } from '../recent-checks.js';
import { matches } from './stream.js';

/** Checks the streams of subjects. Subjects that come from events are many, so one check stands for all of its stream's. */
export class SafeSubjects {
  /** The subject filters of the streams that passed, and until when that holds. */
  readonly #filters = new Map<string, number>();
  readonly #checks: RecentChecks;

  constructor(check: (subject: string) => Promise<readonly string[]>) {
    this.#checks = new RecentChecks(async (subject) => {
      for (const filter of await check(subject))
        this.#filters.set(filter, performance.now() + FRESH_MS);
    });
  }

  /** Those that may not be published to, and why. Rejects with an `Outage` if none may. */
  async unsafeOf(subjects: readonly string[]): Promise<Map<string, Error>> {
    const unsafe = new Map<string, Error>();
    for (const [filter, until] of this.#filters)
      if (until <= performance.now()) this.#filters.delete(filter);
    for (const subject of new Set(subjects)) {
      if ([...this.#filters.keys()].some((filter) => matches(filter, subject))) continue;
      await this.#checks.pass(subject).catch((error: unknown) => {
        if (error instanceof Outage) throw error;
        unsafe.set(subject, error as Error);
      });
    }
    return unsafe;
  }
}
