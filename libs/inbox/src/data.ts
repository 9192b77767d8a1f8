import { Refusal } from '#core/sink';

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
