import { plainArray } from '#core/database/arrays.js';
import type { Query } from '#core/database/database.js';
import { refOf } from './deliveries.js';
import type { DeliveryRef } from './reports.js';
import type { Chosen } from './selection.js';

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
  constructor(
    private readonly schema: string,
    private readonly laterToo: boolean,
  ) {}

  /** Whether `note` has any more use for the list of what changes. */
  get looking(): boolean {
    return this.#seen < MOST_DELIVERIES || (this.laterToo && this.#found.size > 0);
  }

  report(): { blockers?: DeliveryRef[] } {
    return this.#found.size > 0 ? { blockers: [...this.#found.values()].slice(0, NAMED) } : {};
  }

  /** Takes the chunks in order. */
  async note(query: Query, changed: readonly Chosen[] | null): Promise<void> {
    if (!changed) return;
    const { schema } = this;
    const names = new Set(changed.map((one) => one.join(' ')));
    for (const name of names) this.#found.delete(name);
    if (this.#seen >= MOST_DELIVERIES) return;
    this.#seen += changed.length;

    const rows = await query<{ ref: DeliveryRef }>(
      `select ${refOf(schema, 'w')}::json as ref
       from (
         select c.destination, k.id, max(c.seq) as last_seq
         from unnest($1::text[], $2::bigint[]) c (destination, seq),
           lateral (select k.id from ${schema}.events e join ${schema}.keys k using (key) where e.seq = c.seq offset 0) k
         group by 1, 2) touched,
         lateral (
           select event_seq, last_error from ${schema}.deliveries
           where destination = touched.destination and key_id between touched.id and touched.id and not processed
           order by key_id, event_seq limit $4) oldest,
         lateral (
           select * from ${schema}.event_deliveries where event_seq = oldest.event_seq and destination = touched.destination offset 0) w
       where oldest.last_error is not null and ($3 or oldest.event_seq <= last_seq)
       order by w.event_seq, w.destination`,
      [
        changed.map(([name]) => name),
        plainArray(changed.map(([, seq]) => seq)),
        this.laterToo,
        Math.ceil(READ_ROWS / changed.length),
      ],
    );
    for (const { ref } of rows) {
      const name = `${ref.destination} ${ref.seq}`;
      if (names.has(name)) this.#passed.add(name);
      else if (!this.#passed.has(name)) this.#found.set(name, ref);
    }
  }
}
