import { parseExactly, type ReceivedEvent } from '#core/events';
import { EventValues, textOf } from '#core/json';
import { Refusal, type StoredEvent } from '#core/sink';
import type { Naming } from './naming.js';
import type { Routing } from './option.js';
import { isPlaceholder, type Part, type Placeholder, parseTemplate } from './template.js';

const THEN = 'Then re-drive the event, or skip it';

/** Gives each event the name that it is sent to. Its own errors quote none of an event's values. */
export class Router {
  /** The name, if it is the same for all events. */
  readonly fixed: string | undefined;
  /** Throws if the event has no name. */
  readonly nameOf: (event: StoredEvent) => string;

  constructor(
    routing: Routing,
    private readonly naming: Naming,
  ) {
    if (typeof routing === 'function') {
      this.nameOf = (event): string => this.#checked(this.#call(routing, event));
      return;
    }
    const parts = parseTemplate(routing);
    if (parts.some(isPlaceholder)) {
      this.nameOf = (event): string => this.#checked(this.#fill(parts, new EventValues(event)));
      return;
    }
    const fixed = (this.fixed = (parts as string[]).join(''));
    this.nameOf = (): string => fixed;
  }

  #fill(parts: readonly Part[], values: EventValues): string {
    return parts.map((part) => (isPlaceholder(part) ? this.#word(part, values) : part)).join('');
  }

  #word({ path, fallback }: Placeholder, values: EventValues): string {
    const { option, rule } = this.naming;
    const refusal = (but: string): Refusal =>
      new Refusal(`The ${option} needs {${path}}, but ${but}. ${THEN}.`);
    const json = values.at(path);
    if (json?.startsWith('{') || json?.startsWith('['))
      throw refusal('that is an object or an array. Name a text, a number or a boolean in it');

    const text = (json !== undefined && json !== 'null' && textOf(json)) || fallback;
    if (text === undefined) {
      const state = json === undefined ? 'missing' : json === 'null' ? 'null' : 'empty';
      const [kind, remedy] = values.event.tombstone
        ? ['tombstone', 'Append tombstones with that value, or use a value that they have']
        : ['event', 'Correct the path, or give it a default'];
      throw refusal(`in this ${kind} that is ${state}. ${remedy}, as in {${path}|other}`);
    }
    const word = this.naming.escape(text, path === 'type');
    if (word !== undefined) return word;
    throw refusal(
      `that has a dot or another character that a value may not bring. A ${option} must be ${rule}. Use another value, or a function`,
    );
  }

  #call(name: (event: ReceivedEvent) => string, event: StoredEvent): unknown {
    try {
      const given: unknown = name(received(event));
      // It is refused below, and its rejection would otherwise end the process.
      if (given instanceof Promise) given.catch(() => undefined);
      return given;
    } catch (cause) {
      if ((Object(cause) as Error).name === 'Refusal') throw cause;
      throw new Error(`The function for the ${this.naming.option} threw`, { cause });
    }
  }

  #checked(name: unknown): string {
    const { option, rule } = this.naming;
    if (typeof name === 'string' && this.naming.allows(name, false)) return name;
    const flaw = typeof name === 'string' ? `must be ${rule}` : 'must be a string';
    throw new Refusal(
      `The ${option} for this event ${flaw}, and it is not. Change the option ${option}. ${THEN}.`,
    );
  }
}

/** The JSON is parsed only for a function that reads it. */
function received(event: StoredEvent): ReceivedEvent {
  const { id, type, key, keyVersion, epoch, tombstone, origin } = event;
  let payload: unknown;
  return {
    id,
    type,
    key,
    tombstone,
    origin,
    ...(epoch !== undefined && { epoch }),
    keyVersion: keyVersion === null ? null : Number(keyVersion),
    occurredAt: new Date(event.occurredAt),
    recordedAt: new Date(event.recordedAt),
    get payload(): unknown {
      return (payload ??= parseExactly(event.payloadJson, 'payload'));
    },
    get metadata(): Record<string, unknown> {
      return parseExactly(event.metadataJson, 'metadata') as Record<string, unknown>;
    },
  };
}
