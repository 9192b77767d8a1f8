import { parse, splitNumber } from 'lossless-json';

// A double holds any number of up to 15 digits, unless its exponent is out of range.
const LONG_NUMBER = /(?<![^\s,:[])-?(?:[\d.]{16}|[\d.]+e[+-]?\d{3})[\d.e+-]*/gi;

/** Like JSON.parse, but `read` makes each number from its digits as they are written. */
export function parseJson(json: string, read: (digits: string) => unknown): unknown {
  return parse(json, null, { parseNumber: read, onDuplicateKey: ({ newValue }) => newValue });
}

/** The numbers in JSON text that are too long for every parser to get right, and that pass `test`. */
export function longNumbersIn(json: string, test: (digits: string) => boolean): string[] {
  if (!json.match(LONG_NUMBER)?.some(test)) return [];
  // The relay asks this of every event, and lossless-json takes half a second over a text of 4 MB.
  const withoutStrings = json.replace(/\\./g, '').replace(/"[^"]*"/g, '""');
  return withoutStrings.match(LONG_NUMBER)?.filter(test) ?? [];
}

/** The first number in JSON text that JSON.parse would round, if there is one. */
export function findInexactNumber(json: string): string | undefined {
  return longNumbersIn(json, isRounded)[0];
}

/** Whether JavaScript would round this number. */
export function isRounded(number: string): boolean {
  if (number.length < 16 && !/e/i.test(number)) return false;
  return digitsOf(number) !== digitsOf(String(Number(number)));
}

/** A number's significant digits. */
export function digitsOf(number: string): string {
  const digits = number.replace(/e.*|\D/gi, '');
  let end = digits.length;
  while (digits[end - 1] === '0') end--;
  return number.includes('Infinity') ? number : digits.slice(0, end).replace(/^0+/, '');
}

/** One spelling for each value: its sign, its significant digits and their power of ten. */
export function canonicalNumber(number: string): string {
  const { sign, digits, exponent } = splitNumber(number);
  return `${sign}${digits}e${exponent - digits.length + 1}`;
}

/** A value to compare. Numbers become texts that begin with NUL, as no text of an event does. */
export function comparable(json: string): unknown {
  const spell = (number: string): string => `\0${canonicalNumber(number)}`;
  // Only if it is needed, as the exact parser holds up the process over long texts.
  if (findInexactNumber(json)) return parseJson(json, spell);
  return JSON.parse(json, (_, value: unknown) =>
    typeof value === 'number' ? spell(String(value)) : value,
  );
}
