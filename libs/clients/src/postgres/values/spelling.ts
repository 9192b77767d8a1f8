import { amountOf, decimalOf, floatOf, hasDigits, toLocalMoney } from './numbers.js';
import { isTemporal, spellTime } from './times.js';
import { type Branch, isLeaf, type Leaf, Unfit } from './value.js';

// What the server adds to a length, or to a precision and scale, to make a modifier.
const HEADER = 4;
const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;
// The server keeps microseconds, and no fraction of a month.
const TOO_FINE =
  /\.\d{6}0*[1-9]|\.0*[1-9]\d*\s*(y|mon|dec|cent|mil(?!lis)|us|micros)|^P[^T]*\.0*[1-9]\d*M/i;

/** A scalar as it is sent to the server. It throws if no spelling would keep the value. */
export function spell({ type, text }: Leaf): string {
  switch (type.name) {
    case 'text':
      return text;
    case 'int2':
    case 'int4':
    case 'int8':
      return text.replace(/(?<=\d)\.0+$/, '');
    case 'money': {
      const amount = amountOf(text);
      return amount === undefined ? text : toLocalMoney(type, amount);
    }
    case 'interval':
      if (TOO_FINE.test(text)) throw new Unfit('would round', text);
      return text;
    default:
      return isTemporal(type.name) ? spellTime(type.name, text) : text;
  }
}

/** Whether the server is sure to keep a value that `spell` took. Any other is first tried out there. */
export function fitsPlainly(value: Leaf | Branch): boolean {
  if (isLeaf(value)) return leafFits(value);
  const { type, open, parts } = value;
  if (type.kind !== 'array' || open !== '{') return false;
  return parts.every((part) => part === null || (isLeaf(part) && leafFits(part)));
}

function leafFits({ type, text }: Leaf): boolean {
  const { name, modifier } = type;
  switch (name) {
    case 'text':
    case 'citext':
    case 'json':
    case 'jsonb':
      return true;
    case 'varchar':
    case 'bpchar':
      return modifier < 0 || text.length <= modifier - HEADER;
    case 'bool':
      return text === 'true' || text === 'false';
    case 'uuid':
      return UUID.test(text);
    case 'enum':
      return type.labels?.includes(text) ?? false;
    case 'bytea':
      return text.length % 2 === 0 && /^\\x[\da-f]*$/.test(text);
    case 'int2':
    case 'int4':
    case 'int8':
      return /^-?\d+$/.test(text) && Math.abs(Number(text)) < 2 ** (8 * Number(name[3]) - 1);
    case 'numeric':
      return numericFits(modifier, text);
    case 'float4':
    case 'float8':
      return hasDigits(floatOf(type, text), text);
    default:
      return isTemporal(name) && timeFits(modifier, text);
  }
}

function numericFits(modifier: number, text: string): boolean {
  const number = decimalOf(text);
  if (!number || text.length > 1000 || Math.abs(number.point) > 1000) return false;
  if (modifier < 0) return true;
  // The scale has eleven bits, and can be negative.
  const [precision, scale] = [(modifier - HEADER) >> 16, ((modifier - HEADER) << 21) >> 21];
  return number.digits.length - number.point <= scale && number.point <= precision - scale;
}

function timeFits(precision: number, text: string): boolean {
  if (!/^(\d{4}-|\d\d:)[\d:.TZ +-]*$/.test(text)) return false;
  return precision < 0 || (/\.(\d*[1-9])/.exec(text)?.[1]?.length ?? 0) <= precision;
}
