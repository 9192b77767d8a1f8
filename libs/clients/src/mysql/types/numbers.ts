import { isRounded } from '#core/json';
import { type Convert, familyOf, misfit, sizeOf, type Typed } from './type.js';

const PLAIN_WHOLE = /^(0|-?[1-9]\d*)$/;
const NUMBER = /^(-?)(\d+)(?:\.(\d+))?(?:e([+-]?\d{1,3}))?$/i;

export function numberConverter(column: Typed): Convert {
  const { type } = column;
  if (type.startsWith('year')) return yearConverter(column);
  const family = familyOf(column);
  const isFloating = family === 'float' || family === 'double';
  const scale = Number(/,(\d+)\)/.exec(type)?.[1] ?? (isFloating ? Infinity : 0));
  const isBits = type.startsWith('bit');

  return (text) => {
    if (!isFloating && !isBits && PLAIN_WHOLE.test(text)) return text;
    if (text === 'true' || text === 'false') return text === 'true' ? '1' : '0';
    // Such a text is a code, like a postal one, or a string of bits.
    if (/^-?0\d/.test(text) && !type.includes('zerofill'))
      throw misfit(column, text, 'would drop the zeros at the start of');

    const number = withoutExponent(text);
    if (number === undefined) throw misfit(column, text, 'cannot take');
    const rounds =
      (number.split('.')[1] ?? '').length > scale ||
      (isFloating && isRounded(number)) ||
      (family === 'float' && !fitsFloat(Number(number)));
    if (rounds) throw misfit(column, text, 'would round');
    // A BIT would wrap around.
    if (isBits && BigInt.asUintN(sizeOf(column), BigInt(number)) !== BigInt(number))
      throw misfit(column, text, 'cannot take');
    return number;
  };
}

/** Clients are shown six digits of a FLOAT. */
function fitsFloat(number: number): boolean {
  const float = Math.fround(number);
  return float === number || Number(float.toPrecision(6)) === number;
}

function yearConverter(column: Typed): Convert {
  return (text) => {
    if (!/^\d{4}$/.test(text)) throw misfit(column, text, 'takes only four digits, not');
    if (sizeOf(column) === 2) throw misfit(column, text, 'would drop the century of');
    return text;
  };
}

/** With no needless zero either. Undefined if the text is no number. */
function withoutExponent(text: string): string | undefined {
  const [, sign = '', whole, fraction = '', exponent = 0] = NUMBER.exec(text) ?? [];
  if (whole === undefined) return undefined;
  const point = whole.length + Number(exponent);
  const digits = '0'.repeat(Math.max(-point, 0)) + (whole + fraction).padEnd(point, '0');
  const before = digits.slice(0, Math.max(point, 0)).replace(/^0+/, '') || '0';
  const after = digits.slice(Math.max(point, 0)).replace(/(?<!0)0+$/, '');
  if (after === '') return before === '0' ? before : sign + before;
  return `${sign}${before}.${after}`;
}

/** An array of numbers, as the hexadecimal digits of its floats. The server would take the text's own bytes for those. */
export function vectorConverter(column: Typed): Convert {
  return (text) => {
    const items = /^\[(.+)\]$/s.exec(text)?.[1]?.split(',') ?? [''];
    const bytes = Buffer.alloc(items.length * 4);
    for (const [at, item] of items.map((one) => one.trim()).entries()) {
      if (!NUMBER.test(item)) throw misfit(column, text, 'takes only an array of numbers, not');
      if (!namesFloat(item)) throw misfit(column, item, 'would round');
      bytes.writeFloatLE(Number(item), at * 4);
    }
    return bytes.toString('hex');
  };
}

/** Whether the nearest float gives this number again, when it is written with as many digits. */
function namesFloat(text: string): boolean {
  const number = Number(text);
  const digits = number.toExponential().replace(/e.*|\D/g, '').length;
  return !isRounded(text) && Number(Math.fround(number).toPrecision(digits)) === number;
}
