import type { Finding, VerifyReport } from '#store/reports';
import type { History } from '#store/verifying';

const DOUBTS = {
  owed: 'still owed, so the store does not need to have them yet',
  skipped: 'skipped by an operator',
  changed: 'written, reset or pruned while they were being compared',
  backfill: 'in the store, and a backfill has yet to reach their events',
  pruned: 'their events were pruned, so there is nothing to compare them with',
  shared: "in a shared store, and may be another's",
  deleted: 'deleted, as they should be, by a version that was lost with a restore',
  unclaimed:
    'without a key, and there are too many differences to find their keys. Verify again after a repair',
};

/** Why a row cannot be judged, or what is wrong with it. */
export type Verdict = keyof typeof DOUBTS | (Finding & { readonly lost?: true });

const MAX_FINDINGS = 100;

const number = (value: number): string => value.toLocaleString('en');

/** Adds up a verification, in memory that does not grow with it. */
export class Tally {
  /** Rows of the outbox that were judged. */
  checked = 0;
  redriven = 0;
  removed = 0;
  #lost = 0;
  /** Unexpected rows that a repair removes. */
  #removable = 0;
  #repairable = 0;
  readonly #kinds = { missing: 0, altered: 0, unexpected: 0 };
  readonly #doubts = new Map<string, number>();
  readonly #findings: Finding[] = [];

  add(verdict: Verdict): void {
    if (typeof verdict === 'string') {
      this.#doubts.set(verdict, (this.#doubts.get(verdict) ?? 0) + 1);
      return;
    }
    this.#kinds[verdict.kind]++;
    if (verdict.repairable) this.#repairable++;
    if (verdict.repairable && verdict.kind === 'unexpected') this.#removable++;
    const { lost, ...finding } = verdict;
    if (lost) this.#lost++;
    if (this.#findings.length < MAX_FINDINGS) this.#findings.push(finding);
  }

  /** `history` is from before the store was read. */
  report(destination: string, history: History, durationSeconds: number): VerifyReport {
    const { missing, altered, unexpected } = this.#kinds;
    // A log should still have each of these, whether or not it does.
    const pruned = history.keeps === 'log' ? history.prunedDeliveries : 0;
    const absent = Math.max(0, pruned - (this.#doubts.get('pruned') ?? 0));
    return {
      destination,
      matches: missing + altered + unexpected === 0,
      checked: this.checked,
      ...this.#kinds,
      unverified: [...this.#doubts.values()].reduce((sum, count) => sum + count, absent),
      repairable: this.#repairable,
      redriven: this.redriven,
      lost: this.#lost,
      removed: this.removed,
      findings: this.#findings,
      notes: this.#notes(history, absent).filter((note) => note !== false),
      durationSeconds,
    };
  }

  #notes(history: History, absent: number): (string | false)[] {
    const { missing, altered, unexpected } = this.#kinds;
    const hopeless = missing + altered + this.#removable - this.#repairable;
    return [
      ...Object.entries(DOUBTS).map(([doubt, why]) => {
        const count = this.#doubts.get(doubt);
        return count !== undefined && `${number(count)} not verified: ${why}.`;
      }),
      absent > 0 &&
        `${number(absent)} not verified: their events were pruned, and the store no longer has them. Only its backup can bring them back.`,
      history.keeps === 'mirror' &&
        history.newestPruned !== null &&
        "Some events of the destination's types were pruned. If a key has no event left, this check cannot notice that its row is missing.",
      history.backfilling &&
        'A backfill is under way. The events that it has not reached yet were not compared.',
      hopeless > 0 &&
        `A repair cannot fix ${number(hopeless)} of the missing and altered rows. ${history.sideEffect ? 'The destination is a side effect: only "ferrybox redrive --force" sends its events again.' : 'Their details say what to do first.'}`,
      unexpected > this.#removable &&
        'A repair removes an unexpected row only from a mirror, and only if the source has lost its event. If other programs write to this store, set "shared" on the destination. Otherwise append new events for those keys, or delete the rows yourself.',
    ];
  }
}
