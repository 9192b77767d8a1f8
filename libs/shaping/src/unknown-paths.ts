import type { z } from 'zod';
import { quote } from '#core';
import type { Destination } from '#core/config';
import { membersOf, withRawJson } from '#core/json';
import type { StoredEvent } from '#core/sink';
import { type Choice, choiceOf, isChosen } from './choice.js';
import { jsonSchemaOf } from './json-schema.js';
import { has, past } from './paths.js';
import { contractsOf, Rule } from './rule.js';

type Schema = z.core.JSONSchema.JSONSchema;

const HARM = {
  omit: 'the data that it was meant to hide is being sent',
  pick: 'the data that it was meant to keep is being left out',
  where: 'the events that it was meant to choose are being left out',
};

/** So few say nothing of whether a `where` is right. */
const FEW_EVENTS = 10;

interface Named {
  readonly option: keyof typeof HARM;
  readonly path: string;
  /** Whether an event has it, given as an object of its payload and its metadata. */
  readonly isIn: (json: string) => boolean;
  /** A `where` has no paths with dots, so a contract must not be asked about such a name. */
  readonly literal?: boolean;
}

/** Finds the paths of a rule that no contract and no event has. Each is likely a typo. */
export class UnknownPaths {
  readonly #rule: Rule;
  #left: Named[];
  /** Until an event has matched it. */
  #unmatched: Choice | undefined;
  #events = 0;
  /** With no contract and no event to go by, every path would be unknown. */
  #informed: boolean;

  /** With `matches`, it also finds a `where` that no event matches, which can be as it should be. */
  constructor(destination: Destination, where: string | null, { matches = false } = {}) {
    this.#unmatched = matches && where !== null ? choiceOf(where) : undefined;
    const schemas = [...contractsOf(destination).values()].map(({ schema }) =>
      jsonSchemaOf(schema),
    );
    const listed = (['omit', 'pick'] as const).flatMap((option) =>
      (destination[option] ?? []).map((path): Named => ({
        option,
        path,
        isIn: (json) => has(json, [path]),
      })),
    );
    const matched = [...choiceOf(where)]
      .filter(([field]) => field !== 'keyPrefix')
      .flatMap(([field, json]) => namedIn(json, [field]));
    this.#left = [...listed, ...matched].filter(
      ({ path, literal }) =>
        literal ||
        !schemas.some((schema) => schema && declares(schema, past([path], 'payload'), schema)),
    );
    this.#informed = schemas.length > 0 && schemas.every(Boolean);
    this.#rule = new Rule(destination, null);
  }

  /** No event can add anything. */
  isSettled(): boolean {
    return this.#left.length === 0 && !this.#unmatched;
  }

  look(events: readonly StoredEvent[]): void {
    for (const given of events) {
      if (this.isSettled()) return;
      if (given.tombstone) continue;
      let event: StoredEvent;
      try {
        event = this.#rule.upgrade(given);
      } catch {
        // Its delivery reports that.
        continue;
      }
      const json = withRawJson({}, { payload: event.payloadJson, metadata: event.metadataJson });
      this.#left = this.#left.filter(({ isIn }) => !isIn(json));
      if (this.#unmatched && isChosen(this.#unmatched, event)) this.#unmatched = undefined;
      this.#informed = true;
      this.#events++;
    }
  }

  /** A sentence for each. Undefined if there was nothing to go by. */
  problems(): string[] | undefined {
    if (!this.#informed && !this.isSettled()) return undefined;
    const unknown = this.#left.map(
      ({ option, path }) =>
        `${option} names ${quote(path)}, which was found in no contract and no stored event. If it is misspelt, ${HARM[option]}.`,
    );
    const explained = this.#left.some(({ option }) => option === 'where');
    if (!this.#unmatched || explained || this.#events < FEW_EVENTS) return unknown;
    return [
      ...unknown,
      `where matches none of the ${this.#events.toLocaleString('en')} newest events. If it should, check its values: "5" is not 5, and a list does not mean "one of".`,
    ];
  }
}

function namedIn(json: string, steps: readonly string[]): Named[] {
  if (json.startsWith('{'))
    return [...membersOf(json)].flatMap(([name, value]) => namedIn(value, [...steps, name]));
  const isIn = (whole: string): boolean =>
    steps.reduce<string | undefined>(
      (within, step) => (within?.startsWith('{') ? membersOf(within).get(step) : undefined),
      whole,
    ) !== undefined;
  const literal = steps.some((step) => step.includes('.'));
  return [{ option: 'where', path: steps.join('.'), isIn, literal }];
}

/** `depth` ends the search in a schema that refers to itself. */
function declares(given: unknown, paths: readonly string[], root: Schema, depth = 0): boolean {
  if (paths.length === 0 || paths.includes('')) return paths.length > 0;
  if (typeof given !== 'object' || given === null || depth > 8) return false;
  const schema = given as Schema;
  const { $ref, anyOf = [], oneOf = [], allOf = [], prefixItems = [], items } = schema;
  const referred = $ref === '#' ? root : $ref && root.$defs?.[$ref.replace('#/$defs/', '')];
  const isRecord =
    schema.propertyNames !== undefined || (!schema.properties && !!schema.additionalProperties);
  const [any, indexed] = [/^[^.]+\.?/, /^(\*|\d+)(\.|$)/].map((step) =>
    paths.map((path) => path.replace(step, '')),
  ) as [string[], string[]];
  return (
    [referred, ...anyOf, ...oneOf, ...allOf].some((one) => declares(one, paths, root, depth + 1)) ||
    [items, ...prefixItems].some((one) => one && declares(one, indexed, root, depth + 1)) ||
    (isRecord && declares(schema.additionalProperties, any, root)) ||
    Object.entries(schema.properties ?? {}).some(([name, one]) =>
      declares(one, past(paths, name), root),
    )
  );
}
