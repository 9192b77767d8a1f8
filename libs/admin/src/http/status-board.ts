import { describeError, Turnstile, within } from '#core';
import { type Directory, lookUp } from '#core/config';
import type { OutboxStatus } from '#store/reports';
import type { Admin } from '../admin.js';

// A database that does not answer holds up the rest for this long.
const PATIENCE_MS = 500;
const AT_ONCE = 2;

/** The status of one outbox, or why there is none. */
async function statusOf(outbox: string, admin: Admin): Promise<OutboxStatus> {
  try {
    const destinations = await admin.status();
    return { outbox, destinations, captures: await admin.captures(), error: null };
  } catch (error) {
    return { outbox, destinations: [], captures: [], error: admin.describe(error) };
  }
}

/** A status is read again after this many times as long as reading all would take at its pace, within these limits. */
const REST = { factor: 10, leastMs: 1000, mostMs: 30_000 };
const ANSWER_MS = 2000;

/**
 * Keeps the status of all outboxes for the console. Hundreds take seconds to read, so all consoles share
 * the answers, and none waits long for an outbox that is slow.
 */
export class StatusBoard {
  readonly #turns = new Turnstile(AT_ONCE, PATIENCE_MS);
  readonly #known = new WeakMap<Admin, { status?: OutboxStatus; dueAt: number }>();

  constructor(private readonly admins: Directory<Admin>) {}

  /** An outbox that has not answered yet has neither destinations nor an error, and is `pending`. */
  async read(names: readonly string[]): Promise<OutboxStatus[]> {
    const admins = names.map((name) => [name, lookUp(this.admins, name)] as const);
    const refreshed = admins.flatMap(([name, { part: admin }]) =>
      admin ? this.#refresh(name, admin, names.length) : [],
    );
    await within(ANSWER_MS, Promise.all(refreshed)).catch(() => undefined);
    return admins.map(([outbox, { part: admin, mistake }]) => {
      const empty = { outbox, destinations: [], captures: [] };
      if (!admin) return { ...empty, error: describeError(mistake) };
      return this.#known.get(admin)?.status ?? { ...empty, error: null, pending: true };
    });
  }

  async #refresh(outbox: string, admin: Admin, total: number): Promise<void> {
    const known = this.#known.get(admin) ?? { dueAt: 0 };
    this.#known.set(admin, known);
    if (performance.now() < known.dueAt) return;
    known.dueAt = Infinity;
    await this.#turns.pass(async () => {
      const askedAt = performance.now();
      known.status = await statusOf(outbox, admin);
      const restMs = REST.factor * total * (performance.now() - askedAt);
      known.dueAt = performance.now() + Math.min(REST.mostMs, Math.max(REST.leastMs, restMs));
    });
  }
}
