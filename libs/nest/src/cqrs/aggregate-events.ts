import { FerryboxError, invalidRequest } from '#core';
import type { NewEvent } from '#core/events';
import type { BatchOptions, Outbox, Transaction } from '#core/writer';
import { type Aggregate, Ledger } from './ledger.js';
import { type CqrsEvent, type CqrsOptions, toStored } from './options.js';

/** The events whose handlers the relay will call, so that the event bus must not. */
export const leftToRelay = new WeakSet<object>();

/** Appends the events of `@nestjs/cqrs` aggregates to the outbox. */
export class AggregateEvents {
  readonly #byClass: ReadonlyMap<unknown, CqrsEvent>;

  constructor(private readonly options: CqrsOptions) {
    this.#byClass = new Map(options.events.map((one) => [one.class, one]));
  }

  /**
   * Appends the uncommitted events in their order. After a rollback, another call appends them again.
   * After a commit it adds none of them twice.
   */
  async append(
    outbox: Outbox,
    trx: Transaction,
    aggregates: Aggregate | readonly Aggregate[],
    options?: BatchOptions,
  ): Promise<void> {
    if (typeof (Object(outbox) as Partial<Outbox>).receipt !== 'function')
      throw invalidRequest('Pass an Outbox first, as in append(outbox, trx, aggregate).');
    const ledgers = [...new Set([aggregates].flat())].map((one) => Ledger.of(checked(one)));
    for (const ledger of ledgers) ledger.update(outbox, (event) => this.#store(event));
    const earlier = new Set(ledgers.flatMap(({ owed }) => owed.flatMap((one) => one.receipts)));
    const committed = new Set(earlier.size > 0 ? await outbox.committed(trx, [...earlier]) : []);
    for (const ledger of ledgers) ledger.settle(committed);

    const entries = ledgers.flatMap(({ owed }) => owed);
    if (entries.length === 0) return;
    await outbox.append(
      trx,
      entries.map(({ stored }) => stored),
      options,
    );
    const receipt = await outbox.receipt(trx);
    for (const entry of entries) entry.receipts.push(receipt);
  }

  #store(event: object): NewEvent | undefined {
    const { constructor } = Object(event) as object;
    const known = this.#byClass.get(constructor);
    if (!known) {
      if (this.options.local?.some((one) => one === constructor)) return undefined;
      throw new FerryboxError(
        'invalid_event',
        `The aggregate has an event of the class ${constructor.name}, which has no contract. List it in the events of FerryboxCqrsModule, or in local to keep it out of the outbox.`,
      );
    }
    const comesBack = this.options.destination !== undefined;
    const stored = toStored(known, event, comesBack);
    if (comesBack) leftToRelay.add(event);
    return stored;
  }
}

function checked(aggregate: Aggregate): Aggregate {
  if (typeof (Object(aggregate) as Partial<Aggregate>).getUncommittedEvents !== 'function')
    throw invalidRequest(
      'This method takes an AggregateRoot of @nestjs/cqrs. For other events, call outbox.append().',
    );
  if (!aggregate.autoCommit) return aggregate;
  throw invalidRequest(
    `${aggregate.constructor.name} has autoCommit on, so it keeps no events to append. Turn that off.`,
  );
}
