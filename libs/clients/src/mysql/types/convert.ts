import { Refusal } from '#core/sink';
import { numberConverter, vectorConverter } from './numbers.js';
import { spatialConverter } from './spatial.js';
import {
  addressConverter,
  bytesConverter,
  enumConverter,
  setConverter,
  textConverter,
  uuidConverter,
} from './texts.js';
import { dateConverter, momentConverter, timeConverter } from './times.js';
import { type Convert, type Family, familyOf, type Typed } from './type.js';

const CONVERTERS: Readonly<Record<Family, (column: Typed) => Convert>> = {
  whole: numberConverter,
  decimal: numberConverter,
  float: numberConverter,
  double: numberConverter,
  date: dateConverter,
  moment: momentConverter,
  time: timeConverter,
  enum: enumConverter,
  set: setConverter,
  bytes: bytesConverter,
  uuid: uuidConverter,
  address: addressConverter,
  spatial: spatialConverter,
  vector: vectorConverter,
  text: textConverter,
};

/** It refuses what the server would change without a word. */
export function converter(column: Typed): Convert {
  return CONVERTERS[familyOf(column)](column);
}

/** Gives a stored value the spelling of `converter()`, if that has one for it. */
export function speller(column: Typed): (text: string | null) => string | null {
  const convert = converter(column);
  return (text) => (text === null ? null : (unlessRefused(() => convert(text)) ?? text));
}

export function unlessRefused<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    if (error instanceof Refusal) return undefined;
    throw error;
  }
}

/** Where a converted value goes in an insert or an update. */
export function placeholderFor(column: Typed): string {
  if (['spatial', 'vector'].includes(familyOf(column))) return 'unhex(?)';
  // A BIT would take the bytes of the text.
  return column.type.startsWith('bit') ? 'cast(? as decimal(20))' : '?';
}
