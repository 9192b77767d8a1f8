import type { Type } from '@nestjs/common';
import { z } from 'zod';
import { FerryboxError, quote } from '#core';
import { invalidConfig, parseOptions } from '#core/config';
import type { Contract, EventOf, EventOptions, InputOf, NewEvent } from '#core/events';

export interface CqrsMapping<Event, C extends Contract> {
  /** Default: the event's own fields. */
  toPayload?(event: Event): InputOf<C['schema']>;
  /** Default: an object of the class with the payload's fields. Its constructor is not called. */
  toEvent?(received: EventOf<C>): Event;
  /** For `create()`, such as `tombstone`. */
  options?(event: Event): EventOptions;
}

/** A class of events and its contract, as `defineCqrsEvent()` pairs them. */
export interface CqrsEvent {
  readonly class: Type<object>;
  readonly contract: Contract;
  readonly mapping: CqrsMapping<object, Contract>;
}

/**
 * Pairs an event class with the contract under which it is stored. If the class's fields do not match
 * the contract, pass `toPayload`.
 */
export function defineCqrsEvent<Event extends object, C extends Contract>(
  eventClass: Type<Event>,
  contract: C,
  ...[mapping = {}]: Event extends InputOf<C['schema']>
    ? [mapping?: CqrsMapping<Event, C>]
    : [mapping: CqrsMapping<Event, C> & Required<Pick<CqrsMapping<Event, C>, 'toPayload'>>]
): CqrsEvent {
  return { class: eventClass, contract, mapping };
}

/** The options of `FerryboxCqrsModule`. */
export interface CqrsOptions {
  readonly events: readonly CqrsEvent[];
  /** The classes that stay out of the outbox. An event of a class that is in neither list is refused. */
  readonly local?: readonly Type[];
  /** The `handler` destination that calls the `@EventsHandler` classes and sagas. Without it, `commit()` calls them as before. */
  readonly destination?: string;
}

const aFunction = z.custom((value) => typeof value === 'function', 'must be a function');

const schema = z.strictObject({
  events: z.array(
    z.strictObject(
      {
        class: aFunction,
        contract: z.object(
          { type: z.string(), create: aFunction },
          'must be made by defineEvent()',
        ),
        mapping: z
          .strictObject({ toPayload: aFunction, toEvent: aFunction, options: aFunction })
          .partial(),
      },
      'must be made by defineCqrsEvent()',
    ),
  ),
  local: z.array(aFunction).optional(),
  destination: z.string().min(1).optional(),
});

export function checkCqrsOptions(options: CqrsOptions): CqrsOptions {
  parseOptions(schema, options, ['FerryboxCqrsModule']);
  const seen = new Set<unknown>(options.local);
  for (const { class: eventClass, contract, mapping } of options.events) {
    const { name } = eventClass;
    if (seen.has(eventClass) || seen.has(contract.type)) {
      throw invalidConfig(
        `FerryboxCqrsModule lists ${name} or ${quote(contract.type)} twice. Give each class one contract of its own`,
      );
    }
    seen.add(eventClass).add(contract.type);
    if (options.destination !== undefined && mapping.toPayload && !mapping.toEvent)
      throw invalidConfig(`${name} has toPayload, so its handlers need the way back. Add toEvent`);
  }
  return options;
}

/** With `comesBack`, handlers will get only what is stored. */
export function toStored(
  { contract, mapping }: CqrsEvent,
  event: object,
  comesBack: boolean,
): NewEvent {
  const payload = mapping.toPayload ? mapping.toPayload(event) : { ...event };
  const stored = contract.create(payload, mapping.options?.(event));
  if (!comesBack || mapping.toEvent) return stored;
  const kept = Object(JSON.parse(stored.payloadJson)) as object;
  const [lost] =
    Object.entries(event).find(
      ([name, value]) => value !== undefined && !Object.hasOwn(kept, name),
    ) ?? [];
  if (lost === undefined) return stored;
  throw new FerryboxError(
    'invalid_event',
    `The contract ${quote(contract.type)} leaves out ${quote(lost)} of ${event.constructor.name}, so its handlers would not get that. Add it to the schema, or give defineCqrsEvent() a toEvent.`,
  );
}

export function fromStored(
  { class: eventClass, mapping }: CqrsEvent,
  received: EventOf<Contract>,
): object {
  if (mapping.toEvent) return mapping.toEvent(received);
  // Defined and not assigned, as a payload may have a key named __proto__.
  return Object.create(
    eventClass.prototype as object,
    Object.getOwnPropertyDescriptors(received.payload),
  ) as object;
}
