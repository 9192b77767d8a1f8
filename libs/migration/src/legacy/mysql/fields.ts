import type { FieldPacket } from 'mysql2';
import { quoteName, type Value } from '#clients/mysql';
import { quote } from '#core';
import { invalidConfig } from '#core/config';
import type { KeySyntax } from '../selection.js';

type Kind = 'exact' | 'inexact' | 'choice' | 'bits' | 'bytes' | 'datetime' | 'timestamp' | 'text';

/** A column of a result, by how its values are written as text. */
export interface Field {
  readonly name: string;
  readonly kind: Kind;
}

// By the protocol's number for a type.
const KINDS: Readonly<Record<number, Kind>> = {
  ...Object.fromEntries([0, 1, 2, 3, 8, 9, 246].map((type) => [type, 'exact'])),
  4: 'inexact',
  5: 'inexact',
  7: 'timestamp',
  12: 'datetime',
  16: 'bits',
};
const FIRST_STRING_TYPE = 249;
const BINARY_CHARSET = 63;
const ENUM_OR_SET = 256 | 2048;

export function fieldOf({ name, columnType = 0, characterSet, flags }: FieldPacket): Field {
  if (Number(flags) & ENUM_OR_SET) return { name, kind: 'choice' };
  const isBytes = columnType >= FIRST_STRING_TYPE && characterSet === BINARY_CHARSET;
  return { name, kind: KINDS[columnType] ?? (isBytes ? 'bytes' : 'text') };
}

/** An expression for the field's text, in the row with this name. */
export function textOf({ name, kind }: Field, row: string): string {
  const column = `${row}.${quoteName(name)}`;
  if (kind === 'bytes') return `lower(hex(${column}))`;
  const text = `cast(${column}${kind === 'bits' ? ' + 0' : ''} as char character set utf8mb4)`;
  if (kind === 'datetime') return `replace(${text}, ' ', 'T')`;
  return kind === 'timestamp' ? `concat(replace(${text}, ' ', 'T'), '+00:00')` : text;
}

/** A placeholder that reads a text of `textOf` back, whose value it adds to `values`. */
export function bind({ kind }: Field, text: Value, values: Value[]): string {
  const isTime = kind === 'datetime' || kind === 'timestamp';
  values.push(text !== null && isTime ? text.replace('T', ' ').replace('+00:00', '') : text);
  if (kind === 'bytes') return 'unhex(?)';
  return kind === 'bits' ? 'cast(? as unsigned)' : '?';
}

export function keySyntax(key: readonly Field[], values: Value[]): KeySyntax {
  const unordered = key.find(({ kind }) => kind === 'choice' || kind === 'inexact');
  if (unordered) {
    throw invalidConfig(
      `the key column ${quote(unordered.name)} is an ENUM, a SET or a float, which MySQL does not compare as it sorts. Choose another key`,
    );
  }
  return {
    columns: key.map(({ name }) => quoteName(name)),
    parameter(value, place) {
      const field = key[place] as Field;
      const bound = bind(field, value, values);
      // Text would be compared with a number as a double, which cannot tell large ids apart.
      return field.kind === 'exact' ? `cast(${bound} as decimal(65, 30))` : bound;
    },
    comparesRows: false,
  };
}
