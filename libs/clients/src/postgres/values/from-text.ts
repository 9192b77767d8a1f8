import type { Container, ValueType } from './types.js';
import { type Branch, type Leaf, partType, Unfit, type Value } from './value.js';

const SPACE = /[ \t\n\r\v\f]*/y;
const BOUNDS = /(?:\[[+-]?\d+(?::[+-]?\d+)?\]\s*)+=/y;
const FROM_ONE = /^(\[(1:)?\d+\])+=$/;

/** Reads a value as PostgreSQL writes it in text, such as `{1,2}`, `[1,5)` or `(1,"a b")`. */
export function fromText(type: ValueType, text: string): Leaf | Branch {
  if (type.kind === 'scalar') return { type, text };
  const reader = new Reader(text);
  const value = reader[type.kind](type);
  reader.expect(/$/y);
  return value;
}

class Reader {
  #at = 0;

  constructor(private readonly text: string) {}

  array(type: Container): Branch {
    const bounds = this.#take(BOUNDS)?.replace(/\s/g, '') ?? '';
    const { open, ...rest } = this.#dimension(type);
    return { ...rest, open: FROM_ONE.test(bounds) ? open : bounds + open };
  }

  multirange(type: Container): Branch {
    return this.#inBraces(type, () => this.range(partType(type, 0) as Container));
  }

  range(type: Container): Branch {
    if (this.#take(/empty/iy)) return { type, open: 'empty', close: '', parts: [] };
    const open = this.expect(/[[(]/y);
    const lower = this.#field(partType(type, 0), ',)]');
    this.expect(/,/y);
    const upper = this.#field(partType(type, 0), ',)]');
    return { type, open, parts: [lower, upper], close: this.expect(/[)\]]/y) };
  }

  composite(type: Container): Branch {
    const open = this.expect(/\(/y);
    const parts = type.parts.map((part, place) => {
      if (place > 0) this.expect(/,/y);
      return this.#field(part.type, ',)');
    });
    return { type, open, parts, close: this.expect(/\)/y) };
  }

  expect(pattern: RegExp): string {
    return this.#take(pattern) ?? this.#fail();
  }

  #dimension(type: Container): Branch {
    return this.#inBraces(type, () => {
      if (this.#take(/(?=\{)/y) !== undefined) return this.#dimension(type);
      const start = this.#at;
      const { text, kept } = this.#until(`${type.delimiter}}`, false);
      if (this.#at === start) this.#fail();
      let end = text.length;
      while (end > kept && ' \t\n\r\v\f'.includes(text.charAt(end - 1))) end--;
      if (/^null\s*$/i.test(this.text.slice(start, this.#at))) return null;
      return fromText(partType(type, 0) as ValueType, text.slice(0, end));
    });
  }

  #inBraces(type: Container, part: () => Value): Branch {
    const open = this.expect(/\{/y);
    const parts: Value[] = [];
    while (this.#take(/\}/y) === undefined) {
      if (parts.length > 0 && this.text[this.#at++] !== type.delimiter) this.#fail();
      parts.push(part());
    }
    return { type, open, parts, close: '}' };
  }

  /** A field of a composite, or a bound of a range. Spaces count, and nothing at all is null. */
  #field(type: ValueType | undefined, ends: string): Value {
    const start = this.#at;
    const { text } = this.#until(ends, true);
    return this.#at === start ? null : fromText(type ?? this.#fail(), text);
  }

  /** `kept` is the length up to the last character that was quoted or escaped. */
  #until(ends: string, doublesQuotes: boolean): { text: string; kept: number } {
    let [text, kept, quoted] = ['', 0, false];
    for (;;) {
      let char = this.text[this.#at] ?? this.#fail();
      if (!quoted && ends.includes(char)) return { text, kept };
      this.#at++;
      const doubled = doublesQuotes && quoted && char === '"' && this.text[this.#at] === '"';
      const escaped = char === '\\' || doubled;
      if (escaped) char = this.text[this.#at++] ?? this.#fail();
      if (char === '"' && !escaped) quoted = !quoted;
      else text += char;
      if (quoted || escaped) kept = text.length;
    }
  }

  /** Passes over spaces, and then over the pattern if it is there. */
  #take(pattern: RegExp): string | undefined {
    SPACE.lastIndex = this.#at;
    SPACE.test(this.text);
    pattern.lastIndex = this.#at = SPACE.lastIndex;
    const found = pattern.exec(this.text)?.[0];
    this.#at += found?.length ?? 0;
    return found;
  }

  #fail(): never {
    throw new Unfit('cannot read', this.text);
  }
}
