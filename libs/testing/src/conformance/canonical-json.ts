import { createHash } from 'node:crypto';

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|(-?)(\d+)(?:\.(\d+))?(?:e([+-]?\d+))?/gi;
const LONGEST_SHOWN = 1000;

/** The same text for any two JSON texts of the same value, judged by every digit. */
export function canonicalJson(json: string): string {
  const exact = json.replace(
    STRING_OR_NUMBER,
    (token, sign: string, whole?: string, fraction: string = '', exponent: string = '0') => {
      if (whole === undefined) return token;
      const digits = (whole + fraction).replace(/^0+/, '');
      const significant = digits.replace(/0+$/, '');
      const scale = Number(exponent) - fraction.length + digits.length - significant.length;
      return `{"#": "${significant === '' ? '0' : `${sign}${significant}e${scale}`}"}`;
    },
  );
  const text = write(JSON.parse(exact));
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
