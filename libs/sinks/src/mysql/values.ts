import type { StoredEvent } from '#core/sink.js';
import { jsonAt } from './json-path.js';
import type { Value } from './session.js';
import type { Column } from './describe.js';
import { converter } from './types/convert.js';
import { readClock } from './types/times.js';

type Field = Exclude<keyof StoredEvent, 'trace'>;

const FIELDS: Readonly<Record<string, Field>> = {
  seq: 'seq',
  id: 'id',
  type: 'type',
  schema_version: 'schemaVersion',
  key: 'key',
  key_version: 'keyVersion',
  payload: 'payloadJson',
  metadata: 'metadataJson',
  tombstone: 'tombstone',
  origin: 'origin',
  occurred_at: 'occurredAt',
  recorded_at: 'recordedAt',
};

/** Undefined if the event lacks the column's path. */
type Reader = (event: StoredEvent) => Value | undefined;

/** Gives what an event puts in a column. It refuses what the server would change without a word. */
export function readerFor(column: Column): Reader {
  const [textOf, convert] = [textReader(column), converter(column)];
  return (event) => {
    const text = textOf(event);
    return typeof text === 'string' ? convert(text) : text;
  };
}

/** Gives what an event says for a column, before any conversion. */
export function textReader(column: Column): Reader {
  const { source, isJson } = column;
  const [field = '', ...path] = source.split('.');
  const name = FIELDS[field] as Field;
  if (field.endsWith('_at') && !isJson) return (event) => readClock(column, event[name] as string);
  const holdsJson = field === 'payload' || field === 'metadata';
  return (event) => {
    const value = event[name];
    if (value === null) return null;
    if (!holdsJson) return isJson ? JSON.stringify(value) : String(value);
    if (path.length === 0) return String(value);
    const json = jsonAt(String(value), path);
    if (json === 'null') return isJson && isJsonNull(event, source) ? json : null;
    return json?.startsWith('"') && !isJson ? (JSON.parse(json) as string) : json;
  };
}

/** A capture notes which of a row's nulls is JSON's own, and not SQL's. */
function isJsonNull({ metadataJson }: StoredEvent, source: string): boolean {
  const literal = jsonAt(metadataJson, ['literals', source.slice('payload.'.length), 'text']) ?? '';
  return source.startsWith('payload.') && /^"(\\[nrt]| )*null(\\[nrt]| )*"$/.test(literal);
}
