// Paths are followed through JSON text, so that whatever stays keeps its digits.
import { membersOf, objectOf, partsOf } from '#core/json';

/** What is left of each path that goes through this name. It is empty for one that ends there. */
export function past(paths: readonly string[], name: string): string[] {
  // By text and not by steps, as a name may have a dot in it.
  return paths.flatMap((path) =>
    [name, '*'].flatMap((step) =>
      path === step ? '' : path.startsWith(`${step}.`) ? path.slice(step.length + 1) : [],
    ),
  );
}

/** A path that names no index goes on in every item of a list. */
const intoItem = (paths: readonly string[], index: number): string[] => [
  ...past(paths, String(index)),
  ...paths.filter((path) => !/^(\*|\d+)(\.|$)/.test(path)),
];

/** Gives nothing if none of it is left. */
function prune(json: string, paths: readonly string[], keep: boolean): string | undefined {
  if (paths.includes('')) return keep ? json : undefined;
  if (paths.length === 0) return keep ? undefined : json;
  if (json.startsWith('{')) {
    const members = [...membersOf(json)].flatMap(([name, value]) => {
      const left = prune(value, past(paths, name), keep);
      return left === undefined ? [] : [[name, left] as const];
    });
    return objectOf(members);
  }
  if (json.startsWith('[')) {
    const items = partsOf(json).flatMap((item, at) => prune(item, intoItem(paths, at), keep) ?? []);
    return `[${items.join(', ')}]`;
  }
  return keep && json !== 'null' ? undefined : json;
}

export const without = (json: string, paths: readonly string[]): string | undefined =>
  prune(json, paths, false);

export const only = (json: string, paths: readonly string[]): string | undefined =>
  prune(json, paths, true);

export function has(json: string, paths: readonly string[]): boolean {
  if (paths.length === 0 || paths.includes('')) return paths.length > 0;
  if (json.startsWith('{'))
    return [...membersOf(json)].some(([name, value]) => has(value, past(paths, name)));
  return json.startsWith('[') && partsOf(json).some((item, at) => has(item, intoItem(paths, at)));
}
