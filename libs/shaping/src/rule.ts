import type { Destination } from '#core/config';
import { CARRIED_METADATA, type Contract } from '#core/events';
import type { LeftOut, StoredEvent } from '#core/sink';
import { type Choice, choiceOf, isChosen } from './choice.js';
import { passes, transformed, upgraded, valuesOf, withPayload } from './functions.js';
import { only, past, without } from './paths.js';

type Options = Pick<
  Destination,
  'keeps' | 'handlers' | 'contracts' | 'filter' | 'omit' | 'pick' | 'transform'
>;

/** An event as its destination gets it. One that is left out is an empty tombstone. */
export interface Shaped<Event extends StoredEvent = StoredEvent> {
  readonly event: Event;
  readonly leftOut: LeftOut | null;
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

  /** An erased event has nothing left to judge by, so it goes by what was decided `before`. */
  apply<Event extends StoredEvent>(given: Event, before: LeftOut | null = null): Shaped<Event> {
    const { keeps, filter } = this.options;
    if (given.origin === 'erasure')
      return before && keeps !== 'mirror'
        ? leftOut(given, before)
        : { event: given, leftOut: null };
    if (given.tombstone && keeps === 'mirror')
      return { event: this.#removal(given), leftOut: null };

    const event = this.upgrade(given);
    if (!isChosen(this.#choice, event)) return leftOut(event, 'where');
    if (filter && !passes(event, filter, () => this.#omittedFrom(event)))
      return leftOut(event, 'filter');
    return { event: this.#shape(event), leftOut: null };
  }

  upgrade<Event extends StoredEvent>(event: Event): Event {
    const { omit, pick } = this.options;
    const contract = this.#contracts.get(event.type);
    if (!contract || isEmpty(event)) return event;
    // In an old version, an omitted value may be anywhere.
    return upgraded(event, contract, () => (omit || pick ? valuesOf(event) : []));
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
    return transform && !isEmpty(event) ? transformed(kept, transform) : kept;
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

  #omittedFrom(event: StoredEvent): string[] {
    const kept = new Set(valuesOf(this.#prune(event)));
    return valuesOf(event).filter((value) => !kept.has(value));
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
