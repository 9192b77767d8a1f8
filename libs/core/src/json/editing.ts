import { LIMITS, STORABLE_TEXT } from '../limits.js';
import type { Path } from '../path.js';
import { findInexactNumber, isRounded, parseJson } from './exact-numbers.js';
import { isPlainObject, toJson, Unstorable } from './to-json.js';

/** A number that JavaScript would round. It has the shape of `JSON.rawJSON()`, and survives a copy. */
export interface RawNumber {
  readonly rawJSON: string;
}

export interface ExactJson {
  readonly value: unknown;
  /** Writes what has become of `value`, with the digits of each number that was left alone. */
  readonly write: (changed: unknown) => string;
}

/** JavaScript spells every other number that it does not round as PostgreSQL does. */
const ODD_SPELLING = /\.\d*0(?!\d)|0\.0{6}|\d{22}/;
const SPELLED = /^#-?(0|[1-9]\d*)(\.\d+)?$/;

export function rawDigits(value: unknown): string | undefined {
  if (!isPlainObject(value) || typeof value.rawJSON !== 'string') return undefined;
  return Object.keys(value).length === 1 ? value.rawJSON : undefined;
}

/** It compares and adds as the nearest number, or else `amount > 100` would be false for the largest amounts. */
function comparing(digits: string): RawNumber {
  const value = (hint: string): string | number => (hint === 'string' ? digits : Number(digits));
  return Object.defineProperty({ rawJSON: digits }, Symbol.toPrimitive, { value });
}

/** Parses JSON for code that may change it. `name` is for errors. Unless it `compares`, a `RawNumber` is not a number to JavaScript. */
export function parseForEditing(json: string, name: string, { compares = false } = {}): ExactJson {
  const inexact = new Set<string>();
  const read = (digits: string): number | RawNumber => {
    if (!isRounded(digits)) return Number(digits);
    inexact.add(digits);
    return compares ? comparing(digits) : { rawJSON: digits };
  };
  const value: unknown = findInexactNumber(json) ? parseJson(json, read) : JSON.parse(json);
  // The same tree with each number as text, so that 19.90 is a number and still keeps its zero.
  const spelled = (): unknown =>
    inexact.size > 0 || ODD_SPELLING.test(json)
      ? parseJson(json, (digits) => `#${digits}`)
      : undefined;

  function write(now: unknown, before: unknown, path: Path): string {
    const digits = rawDigits(now);
    if (digits !== undefined && inexact.has(digits) && rawDigits(before) !== digits) return digits;
    if (path.length > LIMITS.depth + 1) {
      throw new Unstorable(path, `is nested past the limit of ${LIMITS.depth} levels. Flatten it`);
    }
    if (typeof now === 'bigint') return String(now);
    if (typeof now === 'number' && typeof before === 'string' && SPELLED.test(before)) {
      const was = before.slice(1);
      if (Number(was) === now && !inexact.has(was)) return was;
    }

    const inner = (step: string | number, item: unknown): string =>
      write(item, (Object(before) as Record<string, unknown>)[step], [...path, step]);
    if (Array.isArray(now)) return `[${Array.from(now, (item, at) => inner(at, item)).join(', ')}]`;
    if (!isPlainObject(now)) return scalar(now, path);
    const fields = Object.entries(now).filter(([, item]) => item !== undefined);
    return `{${fields.map(([field, item]) => `${scalar(field, path)}: ${inner(field, item)}`).join(', ')}}`;
  }

  return { value, write: (changed) => write(changed, spelled(), [name]) };
}

function scalar(value: unknown, path: Path): string {
  if (Number.isFinite(value) || (typeof value === 'string' && STORABLE_TEXT.test(value)))
    return JSON.stringify(value);
  return toJson(value, String(path.at(-1)), LIMITS.payloadBytes);
}
