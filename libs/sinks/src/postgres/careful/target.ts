import pg from 'pg';
import { type Query, quoteTable, textArray } from '#clients/postgres';
import { quote } from '#core';
import { Outage } from '#core/sink';
import type { ColumnTraits, Traits } from './traits.js';

/** The text of each value, in the order of a change's columns. One that is undefined is not compared. */
export type Values = readonly (string | null | undefined)[];

export interface Removal {
  /** Only the key's columns count. */
  readonly at: Values;
  /** The mirror has a record that it wrote this row. */
  readonly written: boolean;
  /** The row that the same event key has from now on, under another primary key. */
  readonly successor?: Values;
}

/** What a batch is to do to one table. */
export interface Change {
  readonly table: string;
  /** `type` is that of the values. The `primary` ones name a row. */
  readonly columns: readonly { name: string; type: string; primary: boolean }[];
  /** A row whose key is equal but spelled another way is another key's, and must be left alone. */
  readonly exactKeys?: boolean;
  readonly rows: readonly Values[];
  readonly removals: readonly Removal[];
}

export interface Field extends ColumnTraits {
  readonly quoted: string;
  readonly primary: boolean;
  /** Its place in `Values`. */
  readonly place: number;
  readonly valueType: string;
}

/** One row to be written: where it is now, and what it is to hold. */
export interface Step {
  readonly at: Values;
  readonly values?: Values;
  readonly differing?: readonly Field[];
}

/** What one table still needs. */
export interface Plan {
  readonly target: Target;
  readonly deletes: readonly Step[];
  readonly updates: readonly Step[];
  readonly inserts: readonly Step[];
  /** Rows to take out and put back, with their other columns as they are. */
  readonly reinserts: readonly Step[];
  /** Rows to be deleted later, that for now only get spare values in their `differing` columns. */
  readonly yielding?: {
    readonly steps: readonly Step[];
    readonly assignments: (bind: Bind) => string;
  };
}

/** Adds a parameter to a statement, and gives its placeholder. */
export type Bind = (value: unknown) => string;

export function run<Row>(query: Query, build: (bind: Bind) => string): Promise<Row[]> {
  const values: unknown[] = [];
  const sql = build((value) => `$${values.push(value)}`);
  return query<Row>(sql, values);
}

/** A value as its type prints it. A cast to text is not that for every type. */
export const textSql = (value: string): string =>
  `case when num_nulls(${value}) = 0 then format('%s', ${value}) end`;

/** A change, with its transaction and what is known of its table. In its SQL, `t` is a row of the table and `w` a step. */
export class Target {
  readonly quoted: string;
  readonly fields: readonly Field[];
  readonly keys: readonly Field[];

  constructor(
    readonly query: Query,
    readonly change: Change,
    readonly traits: Traits,
  ) {
    this.quoted = quoteTable(change.table);
    this.fields = change.columns.map(({ name, type, primary }, place) => {
      const column = traits.columns.find((one) => one.name === name);
      if (!column) throw new Outage(`${quote(change.table)} has no column ${quote(name)}. Add it.`);
      return { ...column, quoted: pg.escapeIdentifier(name), primary, place, valueType: type };
    });
    this.keys = this.fields.filter(({ primary }) => primary);
  }

  /** The relation `w`. It has `n`, counted from 1, `k<place>` for each key, and `v<place>` for each of `fields`. */
  steps(bind: Bind, steps: readonly Step[], fields: readonly Field[] = []): string {
    const list = (prefix: string, from: 'at' | 'values', { place, valueType }: Field): string =>
      `unnest(${bind(textArray(steps.map((step) => step[from]?.[place] ?? null)))}::text[])::${valueType} as ${prefix}${place}`;
    const lists = [
      ...this.keys.map((key) => list('k', 'at', key)),
      ...fields.map((one) => list('v', 'values', one)),
    ];
    return `(select generate_series(1, ${steps.length}) as n, ${lists.join(', ')}) w`;
  }

  /** Whether `t` is the row of `w`. */
  get matches(): string {
    return [
      ...this.keys.map(({ quoted, equals, place }) => `t.${quoted} ${equals} w.k${place}`),
      ...(this.change.exactKeys ? this.keys : []).map(
        ({ quoted, place }) => `t.${quoted}::text collate "C" = w.k${place}`,
      ),
      ...this.traits.mirroredHeirs.map((oid) => `t.tableoid <> ${oid}`),
    ].join(' and ');
  }

  run<Row>(build: (bind: Bind) => string): Promise<Row[]> {
    return run(this.query, build);
  }

  async lock(steps: readonly Step[]): Promise<void> {
    await this.run(
      (bind) => `select count(*) from (${this.addresses(bind, steps)} for update of t) locked`,
    );
  }

  /** A query for the `tableoid` and `ctid` of these steps' rows. */
  addresses(bind: Bind, steps: readonly Step[]): string {
    return `select t.tableoid, t.ctid from ${this.quoted} t, ${this.steps(bind, steps)} where ${this.matches}`;
  }
}
