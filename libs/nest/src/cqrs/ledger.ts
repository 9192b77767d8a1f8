import { randomUUID } from 'node:crypto';
import { type NewEvent, withOptions } from '#core/events';

/** An `AggregateRoot` of `@nestjs/cqrs`. It is taken by shape, so that nothing here loads that package. */
export interface Aggregate {
  readonly autoCommit: boolean;
  getUncommittedEvents(): readonly object[];
  commit(): unknown;
  uncommit(): unknown;
}

export interface Entry {
  /** While the aggregate still lists it. */
  event: object | undefined;
  /** With an id, so that appending it again does nothing. */
  readonly stored: NewEvent;
  /** The last to append it. */
  transactionId?: string | undefined;
}

const ledgers = new WeakMap<Aggregate, Ledger>();

/** The events of one aggregate that are not yet known to be committed. `commit()` empties its own list too early for that. */
export class Ledger {
  entries: Entry[] = [];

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

  /** Takes in the aggregate's new events. `store` gives nothing for one that stays out of the outbox. */
  update(store: (event: object) => NewEvent | undefined): void {
    const unseen = [...this.aggregate.getUncommittedEvents()];
    for (const entry of this.entries) {
      const place = entry.event ? unseen.indexOf(entry.event) : -1;
      if (place < 0) entry.event = undefined;
      else unseen.splice(place, 1);
    }
    const added = unseen.flatMap((event): Entry[] => {
      const stored = store(event);
      return stored
        ? [{ event, stored: withOptions(stored, { id: stored.id ?? randomUUID() }) }]
        : [];
    });
    this.entries = this.entries.concat(added);
  }

  /** One that the aggregate still lists is kept, as a savepoint may have undone it. */
  forget(committed: ReadonlySet<string | undefined>): void {
    this.entries = this.entries.filter(
      ({ event, transactionId }) => event ?? !committed.has(transactionId),
    );
  }
}
