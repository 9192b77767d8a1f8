import type { InjectionToken, Provider } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { invalidConfig } from '#core/config';
import { isPlainObject } from '#core/json';
import { isDataLayer } from '#core/writer';

/** Something that an application has only one of, such as its `Outbox`, and the options that it would be given. */
export interface Claim {
  /** Names it, as the start of a sentence that goes on with "with different options". */
  readonly twice: string;
  readonly options: object;
  readonly remedy: string;
}

const claimed = new WeakMap<ModulesContainer, Map<unknown, object>>();

/**
 * Nest lets a module be imported twice, and then silently injects from one of the two. This provider
 * stops the start if they differ. `claimsOf` gives the claims of one import, by what they are for.
 */
export function sameOptions(
  token: InjectionToken,
  claimsOf: (options: never, modules: ModulesContainer) => (readonly [unknown, Claim])[],
): Provider {
  return {
    provide: Symbol('Ferrybox options check'),
    inject: [token, ModulesContainer],
    useFactory: (given: never, modules: ModulesContainer): true => {
      const earlier = claimed.get(modules) ?? new Map<unknown, object>();
      claimed.set(modules, earlier);
      for (const [place, { twice, options, remedy }] of claimsOf(given, modules)) {
        // Only their names, as the values may be secrets.
        const names = differing(earlier.get(place) ?? options, options);
        if (names.length > 0)
          throw invalidConfig(`${twice} with different options (${names.join(', ')}). ${remedy}`);
        earlier.set(place, options);
      }
      return true;
    },
  };
}

function differing(one: object, other: object): string[] {
  return Object.keys({ ...one, ...other }).filter(
    (name) => !same(Reflect.get(one, name), Reflect.get(other, name)),
  );
}

/** A function, a pool or any other instance is the same only as itself. */
function same(one: unknown, other: unknown): boolean {
  if (one === other) return true;
  const both = [one, other];
  // A Prisma client passes for a plain object.
  if (both.some(isDataLayer)) return false;
  if (!both.every(Array.isArray) && !both.every(isPlainObject)) return false;
  return differing(one as object, other as object).length === 0;
}
