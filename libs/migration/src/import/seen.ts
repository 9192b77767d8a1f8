import { types } from 'node:util';
import { isPlainObject } from '#core/json';

// A slot holds two hashes of the key, one of the row, and the line, which is 0 while it is free.
const SLOT = 4;
const MAX_SLOTS = 2 ** 23;
const MAX_LOAD = 0.75;
const MAX_VALUES = 2000;

export interface Twin {
  readonly line: number;
  readonly same: boolean;
}

/** The keys that a run has met, as hashes: 32 MB for a million. It takes the first six million. */
export class Seen {
  #slots = new Int32Array(SLOT * 1024);
  #count = 0;

  /** The row that was noted with this key, and whether this one is the same. */
  find(key: string, row: unknown): Twin | undefined {
    const at = this.#place(hash(key, 0x01000193), hash(key, 0x5bd1e995));
    const line = this.#slots[at + 3] as number;
    return line === 0 ? undefined : { line, same: this.#slots[at + 2] === digest(row) };
  }

  note(key: string, row: unknown, line: number): void {
    const capacity = this.#slots.length / SLOT;
    if (this.#count >= capacity * MAX_LOAD) {
      if (capacity === MAX_SLOTS) return;
      this.#grow();
    }
    this.#count++;
    this.#put([hash(key, 0x01000193), hash(key, 0x5bd1e995), digest(row), line]);
  }

  #put(slot: ArrayLike<number>): void {
    this.#slots.set(slot, this.#place(slot[0] as number, slot[1] as number));
  }

  #place(first: number, second: number): number {
    const slots = this.#slots;
    const mask = slots.length - 1;
    let at = (first * SLOT) & mask;
    while (slots[at + 3] !== 0 && (slots[at] !== first || slots[at + 1] !== second))
      at = (at + SLOT) & mask;
    return at;
  }

  #grow(): void {
    const old = this.#slots;
    this.#slots = new Int32Array(old.length * 2);
    for (let at = 0; at < old.length; at += SLOT)
      if (old[at + 3] !== 0) this.#put(old.subarray(at, at + SLOT));
  }
}

function hash(text: string, multiplier: number, seed = 0x811c9dc5): number {
  let state = seed;
  for (let index = 0; index < text.length; index++) {
    state = Math.imul(state ^ text.charCodeAt(index), multiplier);
    state ^= state >>> 15;
  }
  state = Math.imul(state ^ text.length, 0x85ebca6b);
  return state ^ (state >>> 13);
}

/** The order of the columns does not count. A row may refer to itself, so only so much of it does. */
function digest(row: unknown): number {
  let budget = MAX_VALUES;
  function walk(value: unknown, seed: number): number {
    if (typeof value === 'string') return hash(value, 0x01000193, seed);
    if (value !== row && !Array.isArray(value) && !isPlainObject(value))
      return hash(String(types.isDate(value) ? value.getTime() : value), 0x5bd1e995, seed);
    let sum = seed;
    for (const [name, item] of Object.entries(Object(value) as object))
      if (budget-- > 0) sum = (sum + walk(item, hash(name, 0x5bd1e995, seed))) | 0;
    return sum;
  }
  return walk(row, 1);
}
