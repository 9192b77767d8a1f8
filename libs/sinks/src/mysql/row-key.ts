// A claim names its row by the primary key, as JSON.
import { lacksRequired } from '#clients';
import { type Column, familyOf, readerFor, speller, type Table, type Value } from '#clients/mysql';
import type { StoredEvent } from '#core/sink';

// Release 0.1 kept the payload's spelling: a time with fewer digits, a UUID in capitals.
const OLD_SPELLINGS: readonly ((text: string) => string)[] = [
  (text) => text.replace(/(:\d\d\.\d{3})0+$/, '$1'),
  (text) => text.replace(/\.0+$|(\.\d*[1-9])0+$/, '$1'),
  (text) => text.toUpperCase(),
];

const hadSpellings = (column: Column): boolean =>
  ['date', 'moment', 'time', 'enum', 'set', 'uuid', 'address'].includes(familyOf(column));

/** One text for each primary key of a table, however an event spells it. */
export class RowKeys {
  /** A claim from release 0.1 may be spelled otherwise. */
  readonly mayBeOld: boolean;
  readonly #identity: readonly Column[];
  readonly #readers: readonly ReturnType<typeof readerFor>[];
  readonly #spellers: readonly ((text: Value) => Value)[];

  constructor({ identity }: Table) {
    this.#identity = identity;
    this.#readers = identity.map(readerFor);
    this.#spellers = identity.map(speller);
    this.mayBeOld = identity.some(hadSpellings);
  }

  ofEvent(event: StoredEvent): string {
    const values = this.#readers.map((read) => read(event) ?? null);
    // The server would make up a value for an AUTO_INCREMENT column, and a new one on each repeat.
    const lacking = this.#identity[values.indexOf(null)];
    if (lacking) throw lacksRequired(lacking);
    return this.#join(values);
  }

  /** For values as the server gives them. */
  ofStored(values: readonly Value[]): string {
    return this.#join(this.#spellers.map((spell, at) => spell(values[at] ?? null)));
  }

  ofClaim(row: string): string {
    return this.mayBeOld ? this.ofStored(this.valuesOf(row)) : row;
  }

  /** The texts under which a claim to this row is likely to be kept. */
  spellingsOf(row: string): string[] {
    if (!this.mayBeOld) return [row];
    const values = this.valuesOf(row);
    const spelled = OLD_SPELLINGS.map((spell) =>
      this.#identity.map((column, at) => {
        const text = values[at] ?? null;
        return text !== null && hadSpellings(column) ? spell(text) : text;
      }),
    );
    return [row, ...spelled.map((one) => this.#join(one))];
  }

  valuesOf(row: string): Value[] {
    const values = new Map(Object.entries(JSON.parse(row) as Record<string, string>));
    return this.#identity.map(({ name }) => values.get(name) ?? null);
  }

  #join(values: readonly Value[]): string {
    const entries = this.#identity.map(({ name }, at) => [name, values[at]]);
    return JSON.stringify(Object.fromEntries(entries));
  }
}
