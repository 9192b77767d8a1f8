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
  destination: ['-d, --destination <name>', 'deliveries to this destination'],
  type: ['-t, --type <type>', 'events of this type, where * stands for any text'],
  key: ['-k, --key <key>', 'events with this key'],
  keyPrefix: ['--key-prefix <text>', 'events whose key starts with this text'],
  seq: ['--seq <seq>', 'the event with this sequence number'],
  id: ['--id <uuid>', 'the event with this id'],
  state: ['-s, --state <state>', `deliveries in this state: ${STATES.join(', ')}`],
  cause: ['--cause <text>', 'unsent deliveries with this cause, as "ferrybox failures" prints it'],
  since: [
    '--since <time>',
    'events that occurred at or after this time: "2026-01-31 09:00" (UTC), 2026-01-31, or 2h (ago)',
  ],
  until: ['--until <time>', 'events that occurred before this time'],
  deliveredSince: ['--delivered-since <time>', 'deliveries last made at or after this time'],
  deliveredUntil: ['--delivered-until <time>', 'deliveries last made before this time'],
  payload: [
    '--payload <json>',
    'events whose payload contains this JSON, starting at the top level',
  ],
  metadata: ['--metadata <json>', 'events whose metadata contains this JSON'],
  search: [
    '--search <text>',
    'events with this text in the key, payload or metadata, or with this JSON at any depth',
  ],
  audit: ['--audit <id>', 'deliveries that this entry of "ferrybox audit" changed'],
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
