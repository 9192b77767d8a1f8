import type { Path } from '#core';
import { type StandardSchema, validate, valueAt } from '#core/events';
import { readBoolean, readDate, readInstant, readJson, readNumber } from './scalars.js';

const ABSENT = Symbol('no such field');
/** No type takes it, so it draws the schema's words for "wrong type". */
const OF_NO_TYPE = Symbol('of no type');

interface Trial {
  readonly path: Path;
  /** The text itself, each reading of it, and `OF_NO_TYPE`. */
  readonly values: readonly unknown[];
  /** What the schema said against each so far. */
  readonly messages: string[];
}

function readingsOf(given: string | null): unknown[] {
  if (given === null) return [ABSENT];
  if (given === '') return [null, ABSENT];
  const text = given.trim();
  const json = /^[[{]/.test(text) ? readJson(text) : undefined;
  return [readNumber(text), readBoolean(text), readDate(text), readInstant(text), json].filter(
    (reading) => reading !== undefined,
  );
}

/**
 * Turns the texts in a value into the types that its schema declares, for a schema that cannot be looked
 * into. Where it rejects a text, it is offered each reading of that text in turn.
 */
export function byTrial(schema: StandardSchema, given: unknown): unknown {
  const trials = new Map<string, Trial>();
  let value = given;
  for (let changed = true; changed;) {
    changed = false;
    const { issues = [] } = validate(schema, value);
    const firstAt = new Map(
      issues.toReversed().map((issue) => [JSON.stringify(issue.path), issue]),
    );
    for (const [place, { path, message }] of firstAt) {
      const found = valueAt(value, path);
      if (!trials.has(place) && (typeof found === 'string' || found === null))
        trials.set(place, {
          path,
          values: [found, ...readingsOf(found), OF_NO_TYPE],
          messages: [],
        });
      const { values = [], messages = [] } = trials.get(place) ?? {};
      if (messages.length === values.length) continue;
      messages.push(message);
      value = replaced(
        value,
        path,
        messages.length < values.length ? values[messages.length] : nearest(values, messages),
      );
      changed = true;
    }
  }
  for (const { path, values } of trials.values())
    if (valueAt(value, path) === OF_NO_TYPE) value = replaced(value, path, values[0]);
  return value;
}

/** Of the values that were all rejected, one that has the right type, so that the error names the real fault. */
function nearest(values: readonly unknown[], messages: readonly string[]): unknown {
  return values[
    Math.max(
      0,
      messages.findIndex((message) => message !== messages.at(-1)),
    )
  ];
}

/** A copy, as the value may be the caller's row. */
function replaced(value: unknown, [step, ...rest]: Path, part: unknown): unknown {
  if (step === undefined) return part === ABSENT ? undefined : part;
  if (typeof value !== 'object' || value === null) return value;
  const inner = replaced(Reflect.get(value, step), rest, part);
  if (Array.isArray(value))
    return value.map((item: unknown, place) => (place === Number(step) ? inner : item));
  const copy = { ...value, [step]: inner };
  if (inner === undefined) Reflect.deleteProperty(copy, step);
  return copy;
}
