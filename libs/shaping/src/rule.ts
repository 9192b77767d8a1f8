import { quote } from '#core';
import type { Destination } from '#core/config';
import { CARRIED_METADATA, type Contract } from '#core/events';
import { EventValues } from '#core/json';
import { type LeftOut, Refusal, type StoredEvent } from '#core/sink';
import { valuesOf } from './blank.js';
import { type Choice, choiceOf, isChosen, isKeyChosen } from './choice.js';
import { NOTHING_HIDDEN, passes, transformed, upgraded, withPayload } from './functions.js';
import { only, past, without } from './paths.js';

type Options = Pick<
  Destination,
  'keeps' | 'handlers' | 'contracts' | 'filter' | 'omit' | 'pick' | 'transform' | 'mapped'
>;

/** An event as its destination gets it. One that is left out is an empty tombstone. */
export interface Shaped<Event extends StoredEvent = StoredEvent> {
  readonly event: Event;
  readonly leftOut: LeftOut | null;
}

/** What a destination has had, for the events that cannot be judged by their content. */
export interface Past {
  /** What turned this event down the last time. An erased event goes by that. */
  readonly leftOut?: LeftOut | null;
  /** It was sent an earlier event of the key. It then gets the tombstone, which seldom has what `where` looks for. */
  readonly hasKey?: boolean;
}

/** What Ferrybox itself puts in the metadata stays, unless it is omitted. */
export const ALWAYS_PICKED = [...CARRIED_METADATA, 'literals'].map((name) => `metadata.${name}`);

/** Handlers bring their contracts along, so that paths and functions see the payload that they do. */
export function contractsOf({ handlers = [], contracts = [] }: Options): Map<string, Contract> {
  const all = [...handlers.map(({ contract }) => contract), ...contracts];
  return new Map(all.map((contract) => [contract.type, contract]));
}

/** Chooses and shapes the events of one destination, for the relay and for all that has to know what it sends. */
export class Rule {
  readonly #choice: Choice;
  readonly #contracts: ReadonlyMap<string, Contract>;

  /** `where` is the stored one, which wins over that of the configuration. */
  constructor(
    private readonly options: Options,
    where: string | null,
  ) {
    this.#choice = choiceOf(where);
    this.#contracts = contractsOf(options);
  }

  apply<Event extends StoredEvent>(given: Event, past: Past = {}): Shaped<Event> {
    const { keeps, filter } = this.options;
    if (given.tombstone && keeps === 'mirror')
      return { event: this.#removal(given), leftOut: null };
    if (!isKeyChosen(this.#choice, given.key)) return leftOut(given, 'where');
    if (given.origin === 'erasure')
      return past.leftOut ? leftOut(given, past.leftOut) : { event: given, leftOut: null };

    const event = this.upgrade(given);
    if (!(event.tombstone && past.hasKey) && !isChosen(this.#choice, event))
      return leftOut(event, 'where');
    if (filter && !passes(event, filter, () => this.#omittedFrom(event)))
      return leftOut(event, 'filter');
    return { event: this.#shape(event), leftOut: null };
  }

  upgrade<Event extends StoredEvent>(event: Event): Event {
    const { omit, pick } = this.options;
    const contract = this.#contracts.get(event.type);
    if (!contract || isEmpty(event)) return event;
    // In an old version, an omitted value may be anywhere.
    return upgraded(
      event,
      contract,
      (omit ?? pick) ? (): Set<string> => valuesOf(event) : NOTHING_HIDDEN,
    );
  }

  /** A tombstone always removes its row, even if nothing can be made of its payload. */
  #removal<Event extends StoredEvent>(tombstone: Event): Event {
    try {
      return this.#shape(this.upgrade(tombstone));
    } catch {
      return emptied(tombstone);
    }
  }

  /** A transform comes last, so that it cannot pass on what is omitted. */
  #shape<Event extends StoredEvent>(event: Event): Event {
    const { transform } = this.options;
    const kept = this.#prune(event);
    if (!transform || isEmpty(event)) return kept;
    const shaped = transformed(kept, transform);
    if (!event.tombstone) this.#refuseLostPath(event, shaped);
    return shaped;
  }

  /** A mirror never wipes a column for a path that is absent, so it would keep what is meant to be gone. */
  #refuseLostPath(before: StoredEvent, after: StoredEvent): void {
    const [was, now] = [new EventValues(before), new EventValues(after)];
    const lost = this.options.mapped?.find((path) => !now.at(path) && was.at(path));
    if (lost === undefined) return;
    throw new Refusal(
      `The rule takes away ${quote(lost)}, which columns reads. Have transform return null for it, or list its column under "optional". Then re-drive the event.`,
    );
  }

  #prune<Event extends StoredEvent>(event: Event): Event {
    const { omit = [], pick } = this.options;
    if (omit.length === 0 && !pick) return event;
    const picked = pick ? [...pick, ...ALWAYS_PICKED] : ['*'];
    const prune = (part: string, json: string): string | undefined => {
      const kept = only(json, past(picked, part));
      return kept && without(kept, past(omit, part));
    };
    const payloadJson = prune('payload', event.payloadJson) ?? (isEmpty(event) ? 'null' : '{}');
    const metadataJson = prune('metadata', event.metadataJson) ?? '{}';
    return withPayload({ ...event, metadataJson }, payloadJson);
  }

  #omittedFrom(event: StoredEvent): Set<string> {
    const omitted = valuesOf(event);
    for (const kept of valuesOf(this.#prune(event))) omitted.delete(kept);
    return omitted;
  }
}

const isEmpty = ({ tombstone, payloadJson }: StoredEvent): boolean =>
  tombstone && payloadJson === 'null';

function emptied<Event extends StoredEvent>(event: Event): Event {
  return { ...event, payloadJson: 'null', metadataJson: '{}', tombstone: true };
}

function leftOut<Event extends StoredEvent>(event: Event, by: LeftOut): Shaped<Event> {
  return { event: { ...emptied(event), leftOut: true }, leftOut: by };
}
