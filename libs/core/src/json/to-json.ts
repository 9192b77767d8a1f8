import { types } from 'node:util';
import { LIMITS } from '../limits.js';
import { formatPath, type Path } from '../path.js';

/** A value that cannot be stored. The message names the field and the remedy. */
export class Unstorable extends Error {
  constructor(
    readonly path: Path,
    problem: string,
  ) {
    super(`${formatPath(path)} ${problem}`);
  }
}

const UNSTORABLE_TEXT = /[\0\p{Surrogate}]/u;

export function checkText(text: string, path: Path): void {
  const found = UNSTORABLE_TEXT.exec(text)?.[0];
  if (found === undefined) return;
  throw new Unstorable(
    path,
    found === '\0'
      ? 'holds a NUL character, which PostgreSQL cannot store. Remove it, or encode the text as base64'
      : 'holds half a surrogate pair, which PostgreSQL cannot store. Call toWellFormed() on the text',
  );
}

/** True for an object literal from any realm. */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

/**
 * Like JSON.stringify, but it refuses what that would change or drop and what PostgreSQL would
 * reject. It spaces the text as PostgreSQL does, so that both measure the same size.
 */
export function toJson(root: unknown, name: string, maxBytes: number): string {
  const path: PropertyKey[] = [name];
  const parents: object[] = [];
  let bytes = 0;

  function spend(amount: number): void {
    bytes += amount;
    if (bytes <= maxBytes) return;
    throw new Unstorable(
      [name],
      `is over the limit of ${maxBytes} bytes. Store large content elsewhere and put its address in the event`,
    );
  }

  function text(value: string): string {
    spend(value.length);
    checkText(value, path);
    const json = JSON.stringify(value);
    spend(Buffer.byteLength(json) - value.length);
    return json;
  }

  function scalar(json: string, size = json.length): string {
    spend(size);
    return json;
  }

  function container(value: unknown[] | Record<string, unknown>): string {
    if (parents.includes(value)) {
      throw new Unstorable(path, 'refers back to an object that contains it. Use an id instead');
    }
    parents.push(value);
    const isArray = Array.isArray(value);
    const parts: string[] = [];
    for (const [step, item] of isArray ? value.entries() : Object.entries(value)) {
      if (item === undefined && !isArray) continue;
      path.push(step);
      spend(isArray ? 2 : 4);
      parts.push(typeof step === 'string' ? `${text(step)}: ${write(item)}` : write(item));
      path.pop();
    }
    parents.pop();
    if (parts.length === 0) spend(2);
    return isArray ? `[${parts.join(', ')}]` : `{${parts.join(', ')}}`;
  }

  function write(value: unknown): string {
    if (parents.length > LIMITS.depth) {
      throw new Unstorable(path, `is nested past the limit of ${LIMITS.depth} levels. Flatten it`);
    }
    if (typeof value === 'string') return text(value);
    if (value === null || typeof value === 'boolean') return scalar(String(value));
    if (typeof value === 'number' && Number.isFinite(value)) {
      return scalar(String(value), writtenOutLength(value));
    }
    if (types.isDate(value) && isStorableDate(value)) return text(value.toISOString());
    if (Array.isArray(value) || isPlainObject(value)) return container(value);
    throw new Unstorable(path, whyNot(value));
  }

  return write(root);
}

export function isStorableDate(date: Date): boolean {
  return date.getUTCFullYear() >= 1 && date.getUTCFullYear() <= 9999;
}

/** PostgreSQL prints numbers without an exponent. */
function writtenOutLength(value: number): number {
  const text = String(value);
  if (!text.includes('e')) return text.length;
  const [mantissa = '', exponent = ''] = text.split('e');
  const sign = value < 0 ? 1 : 0;
  const power = Number(exponent);
  return sign + 1 + (power > 0 ? power : mantissa.replace(/\D/g, '').length - power);
}

function whyNot(value: unknown): string {
  if (value === undefined) return 'is undefined, which JSON cannot hold here. Use null';
  if (typeof value === 'number') return `is ${value}, which JSON cannot hold. Use a number or null`;
  if (typeof value === 'bigint') return 'is a BigInt, which JSON cannot hold. Use a string';
  if (types.isDate(value)) return 'is not a date in the years 1 to 9999. Use a valid date or null';
  const { constructor } = Object(value) as { constructor?: { name?: string } };
  return `is a ${constructor?.name ?? 'class instance'}, which JSON cannot hold. Use a plain object, an array or a string`;
}
