import { randomUUID } from 'node:crypto';
import { type NewEvent, withOptions } from '#core/events';

/** An `AggregateRoot` of `@nestjs/cqrs`. It is taken by shape, so that nothing here loads that package. */
export interface Aggregate {
  readonly autoCommit: boolean;
  getUncommittedEvents(): readonly object[];
  commit(): unknown;
  uncommit(): unknown;
}

interface Entry {
  /** While the aggregate still lists it. */
  event: object | undefined;
  /** With an id, so that appending it again does nothing. */
  readonly stored: NewEvent;
  /** One for each time that it was appended. */
  receipts: string[];
  committed: boolean;
}

const ledgers = new WeakMap<Aggregate, Ledger>();

/** Which events of one aggregate have committed. Its own list cannot say, as `commit()` may come too early or never. */
export class Ledger {
  private entries: Entry[] = [];
  private outbox: object | undefined;

  private constructor(private readonly aggregate: Aggregate) {
    // The same object may be applied again afterwards, and is then a new event.
    for (const name of ['commit', 'uncommit'] as const) {
      const original = Reflect.get(aggregate, name) as (...given: unknown[]) => unknown;
      const value = (...given: unknown[]): unknown => {
        try {
          return original.apply(aggregate, given);
        } finally {
          if (aggregate.getUncommittedEvents().length === 0)
            for (const entry of this.entries) entry.event = undefined;
        }
      };
      Reflect.defineProperty(aggregate, name, { value, configurable: true, writable: true });
    }
  }

  static of(aggregate: Aggregate): Ledger {
    const ledger = ledgers.get(aggregate) ?? new Ledger(aggregate);
    ledgers.set(aggregate, ledger);
    return ledger;
  }

  get owed(): Entry[] {
    return this.entries.filter(({ committed }) => !committed);
  }

  /** Takes in the aggregate's new events. `store` gives nothing for one that stays out of the outbox. */
  update(outbox: object, store: (event: object) => NewEvent | undefined): void {
    const unseen = [...this.aggregate.getUncommittedEvents()];
    for (const entry of this.entries) {
      const place = entry.event ? unseen.indexOf(entry.event) : -1;
      if (place < 0) entry.event = undefined;
      else unseen.splice(place, 1);
      // What the aggregate still lists can go to a second outbox too.
      if (entry.event && outbox !== this.outbox) [entry.receipts, entry.committed] = [[], false];
    }
    this.outbox = outbox;
    const added = unseen.flatMap((event): Entry[] => {
      const stored = store(event);
      return stored
        ? [
            {
              event,
              stored: withOptions(stored, { id: stored.id ?? randomUUID() }),
              receipts: [],
              committed: false,
            },
          ]
        : [];
    });
    this.entries = this.entries.concat(added);
  }

  /** One that the aggregate still lists is kept, or it would be taken for a new event. */
  settle(committed: ReadonlySet<string>): void {
    for (const entry of this.owed)
      entry.committed = entry.receipts.some((one) => committed.has(one));
    this.entries = this.entries.filter((entry) => entry.event ?? !entry.committed);
  }
}
