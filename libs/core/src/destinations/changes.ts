import { type Destination, invalidDestination } from '../config/destination.js';
import { quote } from '../path.js';
import { takes } from './type-patterns.js';

/** The part of a destination that is stored, because writers and triggers act on it. */
export interface Subscription {
  readonly types: readonly string[];
  readonly from: string;
  readonly sideEffect: boolean;
  readonly imports: boolean;
}

/** History to give a destination. */
export interface Backfill {
  readonly types: readonly string[];
  readonly exceptTypes: readonly string[];
  readonly from: string;
}

export function subscriptionOf({ types, from, sideEffect, imports }: Destination): Subscription {
  return {
    types: [...new Set(types ?? ['*'])].sort(),
    from: from ?? 'beginning',
    sideEffect,
    imports,
  };
}

export function differences(stored: Subscription, wanted: Subscription): string[] {
  return (['types', 'from', 'sideEffect', 'imports'] as const).filter(
    (option) => JSON.stringify(stored[option]) !== JSON.stringify(wanted[option]),
  );
}

/** The history that a change to a registered destination calls for, if any. */
export function backfillFor(stored: Subscription, destination: Destination): Backfill | undefined {
  const { types, from, imports } = subscriptionOf(destination);
  const added = types.filter((type) => !takes(stored.types, type));
  const gainsImports = imports && !stored.imports;

  if (added.length > 0 && destination.from === undefined) {
    throw invalidDestination(
      destination.name,
      `now also takes ${added.map(quote).join(', ')}, so it must say where those start: set from to "now" or "beginning"`,
    );
  }
  if (gainsImports) return { types, exceptTypes: [], from };
  if (added.length > 0) return { types: added, exceptTypes: stored.types, from };
  if (from !== stored.from && from !== 'now') return { types, exceptTypes: [], from };
  return undefined;
}
