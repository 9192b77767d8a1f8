import { sql } from 'kysely';
import type { DeliveryRef } from '../reports.js';
import type { Session } from '../session.js';
import { refOf } from './deliveries.js';
import { type Chosen, rowsOf } from './selection.js';

const NAMED = 10;
// Looking costs several times as much as counting, so it ends after this many deliveries.
const MOST_DELIVERIES = 10_000;
// For a chunk. What blocks a key is at the head of its queue, however long that is.
const READ_ROWS = 20_000;

/** Finds the failed and retrying deliveries that will keep the keys of a bulk change waiting. */
export class Blockers {
  readonly #found = new Map<string, DeliveryRef>();
  /** What a dry run has passed still errs in the database. */
  readonly #passed = new Set<string>();
  #seen = 0;

  /** A key that is skipped to make it flow also stays stuck at a later failure. */
  constructor(private readonly laterToo: boolean) {}

  /** Whether `note` has any more use for the list of what changes. */
  get looking(): boolean {
    return this.#seen < MOST_DELIVERIES || (this.laterToo && this.#found.size > 0);
  }

  report(): { blockers?: DeliveryRef[] } {
    return this.#found.size > 0 ? { blockers: [...this.#found.values()].slice(0, NAMED) } : {};
  }

  /** Takes the chunks in order. */
  async note(trx: Session, changed: readonly Chosen[] | null): Promise<void> {
    if (!changed) return;
    const names = new Set(changed.map((one) => one.join(' ')));
    for (const name of names) this.#found.delete(name);
    if (this.#seen >= MOST_DELIVERIES) return;
    this.#seen += changed.length;

    const rows = await trx.rows(
      sql<{ ref: DeliveryRef }>`select ${refOf('w')}::json as ref
       from (
         select c.destination, k.id, max(c.seq) as last_seq
         from ${rowsOf(changed)},
           lateral (select k.id from @schema@.events e join @schema@.keys k using (key) where e.seq = c.seq offset 0) k
         group by 1, 2) touched,
         lateral (
           select event_seq, last_error from @schema@.deliveries
           where destination = touched.destination and key_id between touched.id and touched.id and not processed
           order by key_id, event_seq limit ${Math.ceil(READ_ROWS / changed.length)}) oldest,
         lateral (
           select * from @schema@.event_deliveries where event_seq = oldest.event_seq and destination = touched.destination offset 0) w
       where oldest.last_error is not null and (${this.laterToo} or oldest.event_seq <= last_seq)
       order by w.event_seq, w.destination`,
    );
    for (const { ref } of rows) {
      const name = `${ref.destination} ${ref.seq}`;
      if (names.has(name)) this.#passed.add(name);
      else if (!this.#passed.has(name)) this.#found.set(name, ref);
    }
  }
}
