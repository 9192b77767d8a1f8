import { createHash } from 'node:crypto';
import { comparable } from '#core/json';

const LONGEST_SHOWN = 1000;

/** The same text for any two JSON texts of the same value, judged by every digit. */
export function canonicalJson(json: string): string {
  const text = write(comparable(json));
  if (text.length <= LONGEST_SHOWN) return text;
  return `${text.slice(0, 100)}... sha256 ${createHash('sha256').update(text).digest('hex')}`;
}

function write(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(write).join()}]`;
  if (typeof value !== 'object' || value === null) return JSON.stringify(value);
  const fields = Object.entries(value).map(
    ([name, item]) => `${JSON.stringify(name)}:${write(item)}`,
  );
  return `{${fields.sort().join()}}`;
}
