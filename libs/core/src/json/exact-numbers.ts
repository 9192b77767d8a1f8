const TOKENS = /\\.|"|-?\d[\d.e+-]*/gi;

/** The numbers in JSON text, as they are written there. */
export function* numbersIn(json: string): Generator<string> {
  let inString = false;
  for (const [token] of json.matchAll(TOKENS)) {
    if (token === '"') inString = !inString;
    else if (!inString) yield token;
  }
}

export function mapNumbers(json: string, change: (digits: string) => string): string {
  let inString = false;
  return json.replace(TOKENS, (token) => {
    if (token === '"') inString = !inString;
    return inString || token === '"' ? token : change(token);
  });
}

/** The first number in JSON text that JSON.parse would round, if there is one. */
export function findInexactNumber(json: string): string | undefined {
  // A double holds any number of up to 15 digits, unless its exponent is out of range.
  if (!/[\d.]{16}|\de[+-]?\d{3}/i.test(json)) return undefined;
  for (const number of numbersIn(json)) {
    if (digitsOf(number) !== digitsOf(String(Number(number)))) return number;
  }
  return undefined;
}

/** A number's significant digits. */
export function digitsOf(number: string): string {
  const digits = number.replace(/e.*|\D/gi, '');
  let end = digits.length;
  while (digits[end - 1] === '0') end--;
  return number.includes('Infinity') ? number : digits.slice(0, end).replace(/^0+/, '');
}
