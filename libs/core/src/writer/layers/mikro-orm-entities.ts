import { isDeepStrictEqual } from 'node:util';
import { FerryboxError } from '../../errors.js';

interface Entity extends Record<string, unknown> {
  readonly __meta: {
    readonly className: string;
    readonly relations: readonly { name: string; kind: string; owner?: boolean }[];
  };
  readonly __helper: { readonly __initialized: boolean };
}

/** The manager that the caller works with, such as that of a `RequestContext`. */
export interface Context {
  readonly global: boolean;
  getUnitOfWork(useContext: false): { getIdentityMap(): Iterable<Entity> };
  getComparator(): { prepareEntity(entity: Entity): Record<string, unknown> };
}

/**
 * The transaction's fork does not hold the entities that the caller loaded before, so an event would
 * commit without a change to one of them. Nor can it take them over, as a second try would find
 * them changed by the first. The function that this returns throws if one has been changed.
 */
export function watchEntities(em: Context): () => void {
  // Everybody shares the global manager, so a change there says nothing about this transaction.
  const held = em.global ? [] : [...em.getUnitOfWork(false).getIdentityMap()];
  const before = held
    .filter((entity) => entity.__helper.__initialized)
    .map((entity) => ({ entity, state: stateOf(em, entity) }));

  return () => {
    for (const { entity, state } of before) {
      const now = stateOf(em, entity);
      // Only what it had then, since loading a lazy property is no change.
      const changed = Object.keys(state).find((key) => !isDeepStrictEqual(state[key], now[key]));
      if (changed === undefined) continue;
      throw new FerryboxError(
        'not_in_transaction',
        `${entity.__meta.className}.${changed} was changed on an entity that was loaded before the transaction, so the transaction was rolled back. Load the entity inside the function, with the em that it is given.`,
      );
    }
  };
}

function stateOf(em: Context, entity: Entity): Record<string, unknown> {
  const state = em.getComparator().prepareEntity(entity);
  for (const { name, kind, owner } of entity.__meta.relations) {
    if (kind === 'm:n' && owner)
      state[name] = (entity[name] as { isDirty(): boolean } | undefined)?.isDirty();
  }
  return state;
}
