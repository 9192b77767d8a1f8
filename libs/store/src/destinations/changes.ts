import { quote } from '#core';
import { type Destination, invalidDestination, takes } from '#core/config';
import { contains } from '#core/json';
import type { Keeps } from '#core/sink';
import { isNarrower } from '#shaping';

/** The part of a destination that is stored, because writers and triggers act on it. */
export interface Subscription {
  readonly types: readonly string[];
  /** As JSON text. */
  readonly where: string | null;
  readonly from: string;
  readonly sideEffect: boolean;
  readonly imports: boolean;
  readonly keeps: Keeps | null;
  /** The path of an event's tenant, if the destination has endpoints. */
  readonly tenant: string | null;
}

/** History to give a destination. */
export interface Backfill {
  readonly types: readonly string[];
  readonly exceptTypes: readonly string[];
  readonly from: string;
}

export function subscriptionOf(destination: Destination): Subscription {
  const { types, where, from, sideEffect, imports, keeps } = destination;
  return {
    types: [...new Set(types ?? ['*'])].sort(),
    where: where ?? null,
    from: from ?? 'beginning',
    sideEffect,
    imports,
    keeps: keeps ?? null,
    tenant: destination.tenant ?? null,
  };
}

function isSameChoice(one: string | null, other: string | null): boolean {
  return contains(one ?? '{}', other ?? '{}') && contains(other ?? '{}', one ?? '{}');
}

export function differences(stored: Subscription, wanted: Subscription): string[] {
  return (['types', 'where', 'from', 'sideEffect', 'imports', 'keeps', 'tenant'] as const).filter(
    (option) =>
      option === 'where'
        ? !isSameChoice(stored.where, wanted.where)
        : JSON.stringify(stored[option]) !== JSON.stringify(wanted[option]),
  );
}

/**
 * A registered destination with the types that the configuration adds and its new `where`, and no other change,
 * or nothing if it has neither. What was dropped does not count: only an old relay would still name that.
 */
export function withAdditions(
  stored: Subscription & Record<'droppedTypes' | 'droppedChoices', readonly string[]>,
  destination: Destination,
): Destination | undefined {
  const added = subscriptionOf(destination).types.filter(
    (type) => !takes(stored.types, type) && !stored.droppedTypes.includes(type),
  );
  const known = [stored.where, ...stored.droppedChoices];
  const choosesAnew = !known.some((where) => isSameChoice(where, destination.where ?? null));
  if (added.length === 0 && !choosesAnew) return undefined;
  return {
    ...destination,
    where: choosesAnew ? destination.where : (stored.where ?? undefined),
    types: [...stored.types.filter((type) => !takes(added, type)), ...added],
    sideEffect: stored.sideEffect,
    imports: stored.imports,
    keeps: stored.keeps ?? undefined,
    tenant: stored.tenant ?? undefined,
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

const isStore = ({ keeps, sideEffect }: Destination): boolean => keeps !== undefined && !sideEffect;

/** From when a new `where` judges again the events that were left out. A store has all of its events judged anyway. */
export function reconsidersFrom(
  stored: Subscription,
  destination: Destination,
): string | undefined {
  const { name, sink, where = null, from, sideEffect } = destination;
  // A projection must have a key's events in their order, which only a rebuild gives it.
  if (isStore(destination) || sink === 'projection' || sideEffect || stored.sideEffect)
    return undefined;
  if (isNarrower(where, stored.where)) return undefined;
  if (from) return from === 'now' ? undefined : from;
  throw invalidDestination(
    name,
    'has a new where that takes events which it left out before, so it must say where those start: set from to "now" or "beginning"',
  );
}

/** What a change of its rule does to what a destination has already. */
export function effectOfRule(destination: Destination): string {
  const { name, sink, sideEffect } = destination;
  if (isStore(destination)) return 'The relays rewrite its store by the new rule.';
  if (sink === 'projection')
    return `Its tables keep what the earlier rule put there. To apply the new rule to all events, run "ferrybox rebuild ${name}".`;
  const force = sideEffect ? ' --force' : '';
  return `The events that were already sent do not change. To apply the new rule to the events that were left out, run "ferrybox redrive --destination ${name} --state filtered${force}".`;
}
