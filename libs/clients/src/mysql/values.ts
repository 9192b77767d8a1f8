import { EventValues, textOf } from '#core/json';
import type { StoredEvent } from '#core/sink';
import { EVENT_FIELDS } from '../columns-option.js';
import type { Column } from './describe.js';
import type { Value } from './session.js';
import { converter } from './types/convert.js';
import { readClock } from './types/times.js';

/** Undefined if the event lacks the column's path. */
type Reader = (event: StoredEvent) => Value | undefined;

// So that an event's JSON is cut up once for all columns.
const known = new WeakMap<StoredEvent, EventValues>();

export function valuesIn(event: StoredEvent): EventValues {
  let values = known.get(event);
  if (!values) known.set(event, (values = new EventValues(event)));
  return values;
}

/** Gives what an event puts in a column. It refuses what the server would change without a word. */
export function readerFor(column: Column): Reader {
  const [read, convert] = [textReader(column), converter(column)];
  return (event) => {
    const text = read(event);
    return typeof text === 'string' ? convert(text) : text;
  };
}

/** Gives what an event says for a column, before any conversion. */
export function textReader(column: Column): Reader {
  const { source, isJson } = column;
  const field = EVENT_FIELDS[source];
  if (field === undefined) {
    return (event) => {
      const json = valuesIn(event).at(source);
      if (json === 'null') return isJson && isJsonNull(event, source) ? json : null;
      return json === undefined || isJson ? json : textOf(json);
    };
  }
  if (source.endsWith('_at') && !isJson)
    return (event) => readClock(column, event[field] as string);
  const needsQuotes = isJson && !field.endsWith('Json');
  return (event) => {
    const value = event[field];
    if (value === null) return null;
    return needsQuotes ? JSON.stringify(value) : String(value);
  };
}

/** A capture notes which of a row's nulls is JSON's own, and not SQL's. */
function isJsonNull(event: StoredEvent, source: string): boolean {
  const literal = valuesIn(event).at(`${source.replace(/^payload/, 'metadata.literals')}.text`);
  return literal?.startsWith('"') === true && textOf(literal).trim() === 'null';
}
