import { Decimal128 } from 'mongodb';
import { quote } from '#core';
import { findInexactNumber } from '#core/json';
import { Refusal } from '#core/sink';

const WORD = /[^\s"[\]{},:]+/y;
const QUOTE_OR_ESCAPE = /"|\\./g;
const NUMBER = /^(-?)(\d+)(?:\.(\d+))?(?:e([+-]?\d+))?$/i;
const WORDS = new Map([
  ['true', true],
  ['false', false],
  ['null', null],
]);
const END = Symbol('end');

/**
 * Reads PostgreSQL's JSON text into values for the driver. JSON.parse would round numbers. Objects
 * become Maps, because the driver gives a meaning to a plain object's `_bsontype`.
 */
export function toBson(json: string): unknown {
  let at = 0;

  function next(): unknown {
    for (;;) {
      switch (json[at++]) {
        case '"':
          return text();
        case '[':
          return array();
        case '{':
          return object();
        case ']':
        case '}':
          return END;
        case ',':
        case ':':
        case ' ':
        case '\n':
        case '\r':
        case '\t':
          continue;
        default:
          return word();
      }
    }
  }

  function word(): unknown {
    const start = (WORD.lastIndex = at - 1);
    if (!WORD.test(json)) throw new SyntaxError('The JSON text ends too soon');
    at = WORD.lastIndex;
    const token = json.slice(start, at);
    return WORDS.has(token) ? WORDS.get(token) : toNumber(token);
  }

  function text(): string {
    const start = at;
    at = json.indexOf('"', start) + 1;
    if (at === 0) throw new SyntaxError('The JSON text ends too soon');
    const plain = json.slice(start, at - 1);
    if (!plain.includes('\\')) return plain;

    QUOTE_OR_ESCAPE.lastIndex = start;
    while (QUOTE_OR_ESCAPE.exec(json)?.[0].length === 2);
    at = QUOTE_OR_ESCAPE.lastIndex;
    return JSON.parse(json.slice(start - 1, at)) as string;
  }

  function array(): unknown[] {
    const items = [];
    for (let item = next(); item !== END; item = next()) items.push(item);
    return items;
  }

  function object(): Map<unknown, unknown> {
    const fields = new Map<unknown, unknown>();
    for (let name = next(); name !== END; name = next()) fields.set(name, next());
    return fields;
  }

  return next();
}

/** The first of int, long, double and decimal that keeps every digit. */
function toNumber(token: string): number | bigint | Decimal128 {
  if (/^-?\d{1,9}$/.test(token)) return Number(token);
  if (/^-?\d{1,19}$/.test(token)) {
    const whole = BigInt(token);
    if (BigInt.asIntN(32, whole) === whole) return Number(token);
    if (BigInt.asIntN(64, whole) === whole) return whole;
  }
  if (findInexactNumber(token) === undefined) return Number(token);

  const [, sign = '', whole = '', fraction = '', exponent = '0'] = NUMBER.exec(token) ?? [];
  const digits = (whole + fraction).replace(/^0+/, '');
  const significant = digits.replace(/(?<!0)0+$/, '');
  const scale = Number(exponent) - fraction.length + digits.length - significant.length;
  if (significant.length <= 34 && scale >= -6176 && scale <= 6111) {
    return Decimal128.fromString(`${sign}${significant}E${scale}`);
  }
  throw new Refusal(
    `MongoDB would round the number ${quote(token)}: a decimal has 34 digits, and an exponent from -6176 to 6111. Write such numbers as strings.`,
  );
}
