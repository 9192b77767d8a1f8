import { textArray } from '../arrays.js';
import type { Query } from '../call.js';
import { fromText } from './from-text.js';
import {
  amountOf,
  coordinatesOf,
  decimalOf,
  floatOf,
  fromLocalMoney,
  hasDigits,
  isSameNumber,
} from './numbers.js';
import { AS_TEXT, eachOrError, type TextRow } from './server.js';
import { spell } from './spelling.js';
import { isSameTime, isTemporal } from './times.js';
import type { ValueType } from './types.js';
import { type Branch, isLeaf, type Leaf, print, Unfit, type Value } from './value.js';

/** What an event says, and what a column prints. */
export interface Pair {
  readonly wanted: Value;
  readonly stored: string | null;
}

/** Two spellings that only the server can tell to be one value, as of a uuid in capitals. */
interface Doubt {
  readonly place: number;
  readonly text: string;
  readonly stored: Leaf | Branch;
}

type Ask = (text: string, stored: Leaf | Branch) => true;

const VERBATIM = /^(text|varchar|name|char|citext|enum|json)$/;
const COORDINATES = /^(point|lseg|box|path|polygon|circle|cube|seg|vector|halfvec|sparsevec)$/;

const asPrinted = (value: Leaf | Branch): string => print(value, ({ text }) => text);

/**
 * Whether each column holds its event's value. Numbers, times and text are compared here and never
 * cast, so a cast that loses something cannot make the two sides agree.
 */
export async function judge(query: Query, pairs: readonly Pair[]): Promise<boolean[]> {
  const doubts = new Map<string, Doubt[]>();
  const verdicts = pairs.map(({ wanted, stored }, place) => {
    if (wanted === null || stored === null) return wanted === stored;
    try {
      return isSame(wanted, fromText(wanted.type, stored), (text, part) => {
        const { sql } = part.type;
        if (!doubts.has(sql)) doubts.set(sql, []);
        doubts.get(sql)?.push({ place, text, stored: part });
        return true;
      });
    } catch (error) {
      if (error instanceof Unfit) return false;
      throw error;
    }
  });

  for (const [type, all] of doubts) {
    const answers = await eachOrError(query, all, (some) =>
      query<TextRow>(
        `select unnest($1::text[])::${type}`,
        [textArray(some.map(({ text }) => text))],
        AS_TEXT,
      ),
    );
    for (const [at, { place, stored }] of all.entries())
      if (!printsAs(stored.type, answers[at], asPrinted(stored))) verdicts[place] = false;
  }
  return verdicts;
}

function printsAs(type: ValueType, answer: TextRow | Error | undefined, text: string): boolean {
  return Array.isArray(answer) && asPrinted(fromText(type, answer[0] ?? '')) === text;
}

function isSame(wanted: Value, stored: Value, ask: Ask): boolean {
  if (wanted === null || stored === null) return wanted === stored;
  if (isLeaf(wanted) || isLeaf(stored))
    return isLeaf(wanted) && isLeaf(stored) && isSameScalar(wanted, stored, ask);
  const { type, open, close, parts } = wanted;
  const isAlike =
    open === stored.open &&
    close === stored.close &&
    parts.length === stored.parts.length &&
    parts.every((part, place) => isSame(part, stored.parts[place] ?? null, ask));
  // The server rewrites [1,4] as [1,5), and sorts and merges the ranges of a multirange.
  const isRewritten =
    type.kind === 'multirange' ||
    (type.kind === 'range' && open + close !== stored.open + stored.close);
  return isAlike || (isRewritten && ask(print(wanted, spell), stored));
}

function isSameScalar({ type, text }: Leaf, stored: Leaf, ask: Ask): boolean {
  const { name } = type;
  if (text === stored.text) return true;
  if (VERBATIM.test(name)) return false;
  if (isTemporal(name)) return isSameTime(name, text, stored.text);
  const keepsDigits = (given: string, kept = ''): boolean =>
    isSameNumber(given, kept) || hasDigits(floatOf(type, kept), given);

  switch (name) {
    case 'bool':
      return text === 'true' || text === 'false' ? text[0] === stored.text : ask(text, stored);
    case 'bpchar':
      return text.replace(/(?<! ) +$/, '') === stored.text.replace(/(?<! ) +$/, '');
    case 'oid':
    case 'xid':
    case 'xid8':
    case 'cid':
      return isSameNumber(text, stored.text);
    case 'int2':
    case 'int4':
    case 'int8':
    case 'numeric':
      return decimalOf(text) ? isSameNumber(text, stored.text) : ask(text, stored);
    case 'float4':
    case 'float8':
      if (!decimalOf(text)) return ask(text, stored);
      return (
        Object.is(floatOf(type, text), floatOf(type, stored.text)) && keepsDigits(text, stored.text)
      );
    case 'money': {
      const amount = amountOf(text);
      return amount ? isSameNumber(amount, fromLocalMoney(type, stored.text)) : ask(text, stored);
    }
  }
  if (COORDINATES.test(name)) {
    const [given, kept] = [coordinatesOf(text), coordinatesOf(stored.text)];
    if (given.length === kept.length && !given.every((one, at) => keepsDigits(one, kept[at])))
      return false;
  }
  return ask(spell({ type, text }), stored);
}
