import { InvalidArgumentError } from 'commander';
import type { Filter } from 'ferrybox/admin';
import { DURATION_RULE, durationMs } from '#core/config';
import { STATES } from '#store/operating';
import type { ConfigFlags } from './config-file.js';

export interface CommonFlags extends ConfigFlags {
  readonly json?: boolean;
}

export interface ChangeFlags extends CommonFlags {
  readonly dryRun?: boolean;
  readonly yes?: boolean;
}

export const FILTERS = {
  destination: ['-d, --destination <name>', 'for this destination'],
  type: ['-t, --type <type>', 'of this type, where * stands for any text'],
  key: ['-k, --key <key>', 'of this key'],
  keyPrefix: ['--key-prefix <text>', 'of the keys that start with this'],
  seq: ['--seq <seq>', 'the event with this seq'],
  id: ['--id <uuid>', 'the event with this id'],
  state: ['-s, --state <state>', STATES.join(', ')],
  cause: ['--cause <text>', 'owed for this cause, as "ferrybox failures" prints it'],
  since: [
    '--since <time>',
    'occurred from then: "2026-01-31 09:00" (UTC), 2026-01-31, or 2h (ago)',
  ],
  until: ['--until <time>', 'occurred before then'],
  deliveredSince: ['--delivered-since <time>', 'last delivered from then'],
  deliveredUntil: ['--delivered-until <time>', 'last delivered before then'],
  payload: ['--payload <json>', 'whose payload contains this JSON, from its top level down'],
  metadata: ['--metadata <json>', 'whose metadata contains this JSON'],
  search: [
    '--search <text>',
    'with this text in the key, payload or metadata, or this JSON at any depth',
  ],
  audit: ['--audit <id>', 'changed by this entry of "ferrybox audit"'],
} as const satisfies Record<keyof Filter, readonly [string, string]>;

/** Otherwise the last would win, and the command would act on other rows than were meant. */
export function once(value: string, earlier: string | undefined): string {
  if (earlier === undefined) return value;
  throw new InvalidArgumentError('It can be given only once.');
}

export function filterOf(flags: Filter): Filter {
  return Object.fromEntries(Object.entries(flags).filter(([name]) => name in FILTERS));
}

export function wholeNumber(text: string): number {
  if (!/^\d{1,6}$/.test(text)) throw new InvalidArgumentError('Give a whole number, such as 9.');
  return Number(text);
}

export function positive(text: string): number {
  if (wholeNumber(text) === 0) throw new InvalidArgumentError('Give 1 or more.');
  return Number(text);
}

export function milliseconds(text: string): number {
  const ms = durationMs(text);
  if (ms === undefined) throw new InvalidArgumentError(`Give ${DURATION_RULE}.`);
  return ms;
}
