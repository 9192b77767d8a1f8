import type { Scalar } from './types.js';

const DECIMAL = /^\s*([+-]?)(?=\.?\d)(\d*)\.?(\d*)(?:e([+-]?\d+))?\s*$/i;
const DOLLARS = /^-?\$[\d,]+\.\d\d$/;
const MOST_DIGITS = 100;

/** A number is its significant digits, with the point this many places after their start. */
interface Decimal {
  readonly negative: boolean;
  readonly digits: string;
  readonly point: number;
}

/** Undefined for any other text, such as NaN. */
export function decimalOf(text: string): Decimal | undefined {
  const [, sign, whole, fraction = '', exponent = 0] = DECIMAL.exec(text) ?? [];
  if (whole === undefined) return undefined;
  const all = whole + fraction;
  let [start, end] = [0, all.length];
  while (all[start] === '0') start++;
  while (end > start && all[end - 1] === '0') end--;
  const point = start === end ? 0 : whole.length - start + Number(exponent);
  return { negative: sign === '-', digits: all.slice(start, end), point };
}

export function isSameNumber(one: string, other: string): boolean {
  const [a, b] = [decimalOf(one), decimalOf(other)];
  if (!a || !b || a.digits !== b.digits || a.point !== b.point) return false;
  return a.negative === b.negative || a.digits === '';
}

/** Whether a float has these digits, as far as they go. So 0.1 is one, and in four bytes 16777217 is not. */
export function hasDigits(float: number, text: string): boolean {
  const { length } = decimalOf(text)?.digits ?? '';
  if (length > MOST_DIGITS) return false;
  return isSameNumber(float.toPrecision(Math.max(length, 1)), text);
}

export function floatOf({ name }: Scalar, text: string): number {
  const isSingle = /^(float4|vector|halfvec|sparsevec|seg)$/.test(name);
  return isSingle ? Math.fround(Number(text)) : Number(text);
}

/** The numbers in the text of a point, a vector or the like, from the least to the greatest. */
export function coordinatesOf(text: string): string[] {
  const numbers = text.match(/-?(\d+(\.\d+)?|\.\d+)(e[+-]?\d+)?/gi) ?? [];
  return numbers.sort((one, other) => Number(one) - Number(other));
}

/** An amount of money as a plain number. Undefined if it is written in the way of some locale. */
export function amountOf(text: string): string | undefined {
  if (DOLLARS.test(text)) return text.replace(/[$,]/g, '');
  return /^-?\d+(\.\d+)?$/.test(text) ? text : undefined;
}

/** The decimal point of money on this server. It has none if its currency has no fractions. */
function pointOf({ zero = '' }: Scalar): string | undefined {
  return /0(\D)0/.exec(zero)?.[1];
}

/** An amount as the server reads it, which may take a full stop for a separator of thousands. */
export function toLocalMoney(type: Scalar, amount: string): string {
  const [whole = '', fraction = ''] = amount.split('.');
  const point = pointOf(type);
  return point && fraction ? whole + point + fraction : whole;
}

export function fromLocalMoney(type: Scalar, text: string): string {
  const places = /0\D(0+)/.exec(type.zero ?? '')?.[1]?.length ?? 0;
  return `${/[-(]/.test(text) ? '-' : ''}${text.replace(/\D/g, '')}e-${places}`;
}
