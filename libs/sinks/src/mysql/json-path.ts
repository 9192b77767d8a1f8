import { numbersIn } from '#core/events/exact-numbers.js';
import { partsOf } from '#core/events/json-parts.js';

/**
 * The JSON text at a path, cut out and not parsed, so that no number is rounded. A step into an
 * array is an index, from the end if it is negative. A null on the way is the answer.
 */
export function jsonAt(json: string, path: readonly string[]): string | undefined {
  let text: string | undefined = json.trim();
  for (const step of path) {
    if (text?.startsWith('{')) {
      const parts = partsOf(text);
      const at = parts.findIndex((part, index) => index % 2 === 0 && JSON.parse(part) === step);
      text = at < 0 ? undefined : parts[at + 1];
    } else if (text?.startsWith('[') && /^-?\d+$/.test(step)) {
      text = partsOf(text).at(Number(step));
    } else {
      return text === 'null' ? text : undefined;
    }
  }
  return text;
}

/** The numbers in a JSON text that are too long for every parser to get right. */
export function longNumbersIn(json: string): string[] {
  if (!/[\d.]{16}/.test(json)) return [];
  return [...numbersIn(json)].filter((number) => number.length >= 16);
}
