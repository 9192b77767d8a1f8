import { numbersIn } from '#core/events/exact-numbers.js';

/**
 * The JSON text at a path, cut out and not parsed, so that no number is rounded. A step into an
 * array is an index, from the end if it is negative. A null on the way is the answer.
 */
export function jsonAt(json: string, path: readonly string[]): string | undefined {
  let text: string | undefined = json.trim();
  for (const step of path) {
    if (text?.startsWith('{')) {
      const parts = split(text);
      const at = parts.findIndex((part, index) => index % 2 === 0 && JSON.parse(part) === step);
      text = at < 0 ? undefined : parts[at + 1];
    } else if (text?.startsWith('[') && /^-?\d+$/.test(step)) {
      text = split(text).at(Number(step));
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

/** The items of an array, or the names and values of an object in turn. */
function split(container: string): string[] {
  const parts: string[] = [];
  let depth = 0;
  let start = 1;
  for (let at = 0; at < container.length; at++) {
    const char = container[at];
    if (char === '"') {
      while (++at < container.length && container[at] !== '"') if (container[at] === '\\') at++;
    } else if (char === '[' || char === '{') depth++;
    else if (
      char === ']' || char === '}' ? --depth === 0 : depth === 1 && (char === ',' || char === ':')
    ) {
      parts.push(container.slice(start, at).trim());
      start = at + 1;
    }
  }
  return parts.filter((part) => part !== '');
}
