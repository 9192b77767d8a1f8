import { quote } from '#core';
import { Refusal } from '#core/sink';

export interface Typed {
  readonly name: string;
  /** As the server writes it: `decimal(10,2) unsigned`. MariaDB's JSON is a `longtext`. */
  readonly type: string;
  readonly collation?: string | null;
  /** The reference system that a spatial column is bound to. */
  readonly srid?: number;
}

/** Gives one spelling to each value, and refuses one that the column would not keep. */
export type Convert = (text: string) => string;

const FAMILIES = {
  whole: /^((tiny|small|medium|big)?int|bit|year)$/,
  decimal: /^decimal$/,
  float: /^float$/,
  double: /^double$/,
  date: /^date$/,
  moment: /^(datetime|timestamp)$/,
  time: /^time$/,
  enum: /^enum$/,
  set: /^set$/,
  bytes: /^((var)?binary|\w*blob)$/,
  uuid: /^uuid$/,
  address: /^inet[46]$/,
  spatial: /^((multi)?(point|linestring|polygon)|geom\w+)$/,
  vector: /^vector$/,
};

export type Family = keyof typeof FAMILIES | 'text';

export function familyOf({ type }: Typed): Family {
  const word = type.replace(/\W.*/s, '');
  const found = Object.entries(FAMILIES).find(([, names]) => names.test(word));
  return (found?.[0] ?? 'text') as Family;
}

export function isNumeric(column: Typed): boolean {
  return ['whole', 'decimal', 'float', 'double'].includes(familyOf(column));
}

/** The 6 of `datetime(6)`, or 0. */
export function sizeOf({ type }: Typed): number {
  return Number(/^\w+\((\d+)\)/.exec(type)?.[1] ?? 0);
}

export function misfit({ name, type }: Typed, value: string, problem: string): Refusal {
  return new Refusal(
    `The column ${quote(name)} is ${type.slice(0, 60)}, and ${problem} ${quote(value)}. Change its type, and re-drive the event.`,
  );
}
