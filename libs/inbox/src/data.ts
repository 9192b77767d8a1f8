import { findInexactNumber } from '#core/events/exact-numbers.js';
import { Refusal } from '#core/sink.js';

const TOKENS = /\\.|["{}[\],:]/g;

/** The text of `data` in a valid JSON object, in which no number has been rounded yet. */
export function rawData(json: string): string {
  let data = 'null';
  let depth = 0;
  let inString = false;
  let memberAt = 0;
  let valueAt = 0;
  for (const { 0: token, index } of json.matchAll(TOKENS)) {
    if (token === '"') inString = !inString;
    if (inString) continue;
    if (depth === 1 && token === ':') valueAt = index + 1;
    if (depth === 1 && valueAt > memberAt && (token === ',' || token === '}')) {
      if (JSON.parse(json.slice(memberAt, valueAt - 1)) === 'data')
        data = json.slice(valueAt, index);
    }
    if (token === '{' || token === '[') depth++;
    if (depth === 1 && (token === '{' || token === ',')) memberAt = index + 1;
    if (token === '}' || token === ']') depth--;
  }
  return data;
}

/**
 * Data that a transport has parsed, as JSON again. Its digits can no longer be checked, so a whole
 * number that may have been rounded is refused.
 */
export function parsedData(data: unknown): string {
  return JSON.stringify(data ?? null, (_, value: unknown) => {
    if (typeof value !== 'number' || Math.abs(value) <= Number.MAX_SAFE_INTEGER) return value;
    throw new Refusal(
      `The payload holds the number ${value}, which may have been rounded when the message was parsed. Pass the raw message, or append such numbers as strings.`,
    );
  });
}

const NUMBERS = /\\.|"|-?\d[\d.e+-]*/gi;

/** readEvent() knows PostgreSQL's JSON, which has no exponents. Another sender's can hold 1e999. */
export function checkExponents(json: string): string {
  if (!/\de[+-]?\d{3}/i.test(json)) return json;
  let inString = false;
  for (const [token] of json.matchAll(NUMBERS)) {
    if (token === '"') inString = !inString;
    if (inString || !/\de/i.test(token)) continue;
    // Zeros that change nothing, but make it long enough to be looked at.
    const long = token.toLowerCase().replace(/^-?/, '0'.repeat(16));
    if (findInexactNumber(long) === undefined) continue;
    throw new Refusal(
      `The payload holds the number ${token.slice(0, 60)}, which JavaScript would round. Send such numbers as strings.`,
    );
  }
  return json;
}
