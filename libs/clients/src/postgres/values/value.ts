import { quote } from '#core';
import type { Container, Scalar, ValueType } from './types.js';

/** A value, taken apart down to its scalars. Null is SQL's. */
export type Value = Leaf | Branch | null;

export interface Leaf {
  readonly type: Scalar;
  readonly text: string;
}

export interface Branch {
  readonly type: Container;
  /** Its brackets, with an array's bounds unless those begin at 1. */
  readonly open: string;
  readonly close: string;
  /** A further dimension of an array has the array's own type. */
  readonly parts: readonly Value[];
}

/** A column cannot hold a value as it is. The message goes on from "The column is date, and". */
export class Unfit extends Error {
  constructor(problem: string, text: string) {
    super(`${problem} ${quote(text)}`);
  }
}

export const isLeaf = (value: Leaf | Branch): value is Leaf => value.type.kind === 'scalar';

export function partType({ kind, parts }: Container, place: number): ValueType | undefined {
  return parts[kind === 'composite' ? place : 0]?.type;
}

export const inQuotes = (text: string): string => `"${text.replace(/["\\]/g, '\\$&')}"`;

/** The value as the server reads it from text. `spell` writes each scalar. */
export function print(value: Leaf | Branch, spell: (leaf: Leaf) => string): string {
  if (isLeaf(value)) return spell(value);
  const { type, open, close } = value;
  const parts = value.parts.map((part) => {
    if (part === null) return type.kind === 'array' ? 'NULL' : '';
    const text = print(part, spell);
    return part.type === type || type.kind === 'multirange' ? text : inQuotes(text);
  });
  return open + parts.join(type.delimiter) + close;
}
