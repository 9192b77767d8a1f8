import { quote } from '#core';
import { type Destination, invalidDestination, takes } from '#core/config';
import type { Keeps } from '#core/sink';

/** The part of a destination that is stored, because writers and triggers act on it. */
export interface Subscription {
  readonly types: readonly string[];
  readonly from: string;
  readonly sideEffect: boolean;
  readonly imports: boolean;
  readonly keeps: Keeps | null;
}

/** History to give a destination. */
export interface Backfill {
  readonly types: readonly string[];
  readonly exceptTypes: readonly string[];
  readonly from: string;
}

export function subscriptionOf(destination: Destination): Subscription {
  const { types, from, sideEffect, imports, keeps } = destination;
  return {
    types: [...new Set(types ?? ['*'])].sort(),
    from: from ?? 'beginning',
    sideEffect,
    imports,
    keeps: keeps ?? null,
  };
}

export function differences(stored: Subscription, wanted: Subscription): string[] {
  return (['types', 'from', 'sideEffect', 'imports', 'keeps'] as const).filter(
    (option) => JSON.stringify(stored[option]) !== JSON.stringify(wanted[option]),
  );
}

/**
 * A registered destination with the types that the configuration adds, and no other change, or
 * nothing if it adds none. `dropped` types do not count: only an old relay would still name those.
 */
export function withAddedTypes(
  stored: Subscription,
  dropped: readonly string[],
  destination: Destination,
): Destination | undefined {
  const added = subscriptionOf(destination).types.filter(
    (type) => !takes(stored.types, type) && !dropped.includes(type),
  );
  if (added.length === 0) return undefined;
  return {
    ...destination,
    types: [...stored.types.filter((type) => !takes(added, type)), ...added],
    sideEffect: stored.sideEffect,
    imports: stored.imports,
    keeps: stored.keeps ?? undefined,
  };
}

/** Whether a change asks for history that `backfillsFor` keeps from a side effect. */
export function withholdsHistory(stored: Subscription, wanted: Subscription): boolean {
  if (wanted.from === 'now' || !(wanted.sideEffect || stored.sideEffect)) return false;
  const addsTypes = wanted.types.some((type) => !takes(stored.types, type));
  return (wanted.imports && !stored.imports) || (!addsTypes && wanted.from !== stored.from);
}

/** The history that a change to a registered destination calls for. */
export function backfillsFor(stored: Subscription, destination: Destination): Backfill[] {
  const { types, from, imports, sideEffect } = subscriptionOf(destination);
  const added = types.filter((type) => !takes(stored.types, type));
  if (added.length > 0 && destination.from === undefined) {
    throw invalidDestination(
      destination.name,
      `now also takes ${added.map(quote).join(', ')}, so it must say where those start: set from to "now" or "beginning"`,
    );
  }

  const backfills: Backfill[] =
    added.length > 0 ? [{ types: added, exceptTypes: stored.types, from }] : [];
  // `from` may have been set for types that were added, or come back with a rollback. So a side
  // effect never gains history for the types that it had.
  const mayLookBack = added.length === 0 && !sideEffect && !stored.sideEffect;
  if (imports && !stored.imports) {
    backfills.push({ types, exceptTypes: [], from: mayLookBack ? from : 'now' });
  } else if (mayLookBack && from !== stored.from && from !== 'now') {
    backfills.push({ types, exceptTypes: [], from });
  }
  return backfills;
}
