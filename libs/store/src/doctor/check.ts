import type { Config } from '#core/config';
import type { Session } from '../session.js';

export interface Problem {
  readonly cause: string;
  readonly remedy: string;
  /** Statements for the remedy, to run one by one. */
  readonly sql?: readonly string[];
}

/** Something that a check could not look at. */
export interface Gap {
  readonly reason: string;
}

/** What a check works with. */
export interface Patient {
  /** In a transaction that can only read. */
  readonly on: Session;
  readonly config: Config;
  /** How long a transaction may be open, or a table wait for vacuum. */
  readonly oldAfterMs: number;
}

export type Check = (patient: Patient) => Promise<(Problem | Gap)[]>;

export const MIGRATE = 'Run "ferrybox migrate".';

export const figure = (value: number): string => Math.round(value).toLocaleString('en');

/** The first few, and how many more there are. */
export function some(names: readonly string[]): string {
  const more = names.length - 6;
  return names.slice(0, 6).join(', ') + (more > 0 ? ` and ${more} more` : '');
}

/** The first sentence is the cause. */
export function problemOf(text: string): Problem {
  const [cause = '', ...remedy] = text.split(/(?<=\.) /);
  return { cause, remedy: remedy.join(' ') };
}
