import { findInexactNumber } from '#core/events/exact-numbers.js';
import { quote } from '#core/path.js';
import { Refusal, type StoredEvent } from '#core/sink.js';
import { jsonAt } from './json-path.js';
import type { Value } from './session.js';
import type { Column } from './table.js';

const FIELDS: Readonly<Record<string, keyof StoredEvent>> = {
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

const WHOLE = /^((tiny|small|medium|big)?int|bit|year)\b/;
const FRACTIONAL = /^(decimal|float|double)\b(?:\(\d+,(\d+)\))?/;
const ISO_TIME = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d(?::\d\d)?)(\.\d+)?(Z|[+-]\d\d:\d\d)?$/;
// The server guesses at other forms: "01/02/03" is a day to it, and "1234" twelve minutes.
const DAY = /^\d{4}-(?!00)\d\d-(?!00)\d\d(?!\d)/;
const FORMS: Readonly<Record<string, RegExp>> = {
  date: DAY,
  datetime: DAY,
  timestamp: DAY,
  time: /^-?\d+:\d\d/,
  year: /^\d{4}$/,
};

export function isNumeric({ type }: Column): boolean {
  return WHOLE.test(type) || FRACTIONAL.test(type);
}

/** What an event puts in a column. It refuses what the server would change without a word. */
export function valueFor(column: Column, event: StoredEvent): Value {
  const text = textOf(column, event);
  if (text === null) return null;
  if (FORMS[column.type.replace(/\W.*/, '')]?.test(text) === false)
    throw misfit(column, text, 'takes only ISO 8601, not');
  if (isNumeric(column)) return toNumber(column, text);
  if (/^(datetime|timestamp)\b/.test(column.type)) return toUtc(column, text);
  if (column.type.startsWith('char(') && text.endsWith(' ')) {
    throw misfit(column, text, 'would drop the spaces at the end of');
  }
  if (column.type.startsWith('binary(') && Buffer.byteLength(text) < sizeOf(column)) {
    throw misfit(column, text, 'would add zero bytes to');
  }
  // The server takes a number that is none of an ENUM's values for the position of one.
  if (/^(enum|set)\(/.test(column.type) && /^\s*\+?\d+\s*$/.test(text)) {
    if (!column.type.includes(`'${text}'`)) throw misfit(column, text, 'does not have the value');
  }
  return text;
}

export function misfit({ name, type }: Column, value: string, problem: string): Refusal {
  return new Refusal(
    `The column ${quote(name)} is ${type.slice(0, 60)}, and ${problem} ${quote(value)}. Change its type, and reset the flag.`,
  );
}

function textOf({ source, isJson }: Column, event: StoredEvent): Value {
  const [field = '', ...path] = source.split('.');
  const value = event[FIELDS[field] as keyof StoredEvent];
  if (value === null) return null;
  if (field !== 'payload' && field !== 'metadata') {
    return isJson ? JSON.stringify(value) : String(value);
  }
  if (path.length === 0) return String(value);
  const json = jsonAt(String(value), path) ?? 'null';
  if (json === 'null') return null;
  return json.startsWith('"') && !isJson ? (JSON.parse(json) as string) : json;
}

/** Written the same way for the same number, as it may have to name a row. */
function toNumber(column: Column, text: string): string {
  if (text === 'true' || text === 'false') return text === 'true' ? '1' : '0';
  const [, sign, whole, digits = ''] = /^(-?)(\d+)(?:\.(\d+))?$/.exec(text) ?? [];
  if (whole === undefined) throw misfit(column, text, 'cannot take');
  const fraction = digits.replace(/(?<!0)0+$/, '');
  const number = `${sign ?? ''}${BigInt(whole)}${fraction && '.'}${fraction}`;

  const [, kind, scale = kind ? Infinity : 0] = FRACTIONAL.exec(column.type) ?? [];
  const rounds =
    fraction.length > Number(scale) ||
    (kind === 'double' && findInexactNumber(number) !== undefined) ||
    // A FLOAT is read back with six digits.
    (kind === 'float' &&
      (findInexactNumber(number) !== undefined ||
        Number(Math.fround(Number(number)).toPrecision(6)) !== Number(number)));
  if (rounds) throw misfit(column, text, 'would round');
  return number;
}

/**
 * Neither server reads a time that ends in `Z`, and one rounds a fraction that the other cuts. Any
 * other text is left for the server to judge.
 */
function toUtc(column: Column, text: string): string {
  const [, day, time, fraction = '', zone = 'Z'] = ISO_TIME.exec(text) ?? [];
  if (!day || !time) return text;
  const date = new Date(`${day}T${time}${zone}`);
  // JavaScript reads 30 February as a day in March.
  if (Number.isNaN(date.getTime()) || !new Date(day).toISOString().startsWith(day)) return text;
  const digits = fraction.slice(1, 1 + sizeOf(column));
  return `${date.toISOString().slice(0, 19).replace('T', ' ')}${digits && '.'}${digits}`;
}

function sizeOf({ type }: Column): number {
  return Number(/\((\d+)\)/.exec(type)?.[1] ?? 0);
}
