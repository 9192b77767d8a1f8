import { makeRoom } from './make-room.js';

export const FRESH_MS = 5000;

/** Checks of a server's set-up. One that passed holds for a while, and one that failed is made again. */
export class RecentChecks {
  readonly #checks = new Map<string, { until: number; passed: Promise<void> }>();

  constructor(
    private readonly check: (name: string) => Promise<void>,
    private readonly freshMs = FRESH_MS,
  ) {}

  pass(name: string): Promise<void> {
    const known = this.#checks.get(name);
    if (known && performance.now() < known.until) return known.passed;
    const made = { until: Infinity, passed: this.check(name) };
    if (!known) makeRoom(this.#checks);
    this.#checks.set(name, made);
    made.passed.then(
      () => (made.until = performance.now() + this.freshMs),
      () => this.#checks.delete(name),
    );
    return made.passed;
  }
}
