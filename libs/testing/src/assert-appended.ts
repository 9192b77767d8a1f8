import { invalidRequest, quote } from '#core';
import { type Contract, type EventOf, type OutputOf, readEvent } from '#core/events';
import type { StoredEvent } from '#core/sink';
import { matches, type Pattern } from './matches.js';
import { list, show } from './show.js';

/** A `MemoryOutbox`, or what `readOutbox()` found in a database. */
export interface Appended {
  readonly events: readonly StoredEvent[];
}

/** The events of a contract, oldest first, as a handler would get them. */
export function eventsOf<C extends Contract>(outbox: Appended, contract: C): EventOf<C>[] {
  if (!Array.isArray((Object(outbox) as Partial<Appended>).events)) {
    throw invalidRequest(
      'This assertion needs a MemoryOutbox. For the events in a database, pass it "await readOutbox(options)".',
    );
  }
  return outbox.events
    .filter(({ type }) => type === contract.type)
    .map((event) => readEvent(contract, event));
}

/** Throws unless exactly one event of the contract has these fields in its payload. Returns that one. */
export function assertAppended<C extends Contract>(
  outbox: Appended,
  contract: C,
  payload?: Pattern<OutputOf<C['schema']>>,
): EventOf<C> {
  return assertCount(1, outbox, contract, payload)[0] as EventOf<C>;
}

/** Throws if any event of the contract has these fields in its payload. */
export function assertNotAppended<C extends Contract>(
  outbox: Appended,
  contract: C,
  payload?: Pattern<OutputOf<C['schema']>>,
): void {
  assertCount(0, outbox, contract, payload);
}

function assertCount<C extends Contract>(
  count: 0 | 1,
  outbox: Appended,
  contract: C,
  payload: unknown,
): EventOf<C>[] {
  const found = eventsOf(outbox, contract).filter(
    (event) => payload === undefined || matches(event.payload, payload),
  );
  if (found.length === count) return found;

  const wanted = `${count === 1 ? 'one' : 'no'} ${quote(contract.type)} event`;
  const fields = payload === undefined ? '' : ` with ${show(payload)}`;
  // Those of the type first, as a long list is cut.
  const lines = outbox.events
    .toSorted((a, b) => Number(b.type === contract.type) - Number(a.type === contract.type))
    .map(({ type, key, payloadJson }) =>
      [quote(type), key === null ? [] : quote(key), show(JSON.parse(payloadJson))].flat().join(' '),
    );
  const there = lines.length > 0 ? `These were appended:${list(lines)}` : 'Nothing was appended.';
  throw new Error(`Expected ${wanted}${fields}, but found ${found.length}. ${there}`);
}
