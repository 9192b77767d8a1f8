// Paths are followed through JSON text, so that whatever stays keeps its digits.
import { membersOf, partsOf, textOf } from '#core/json';

const startsWithStep = (path: string, step: string): boolean =>
  path.startsWith(step) && (path.length === step.length || path[step.length] === '.');

/** What is left of each path that goes through this name. It is empty for one that ends there. */
export function past(paths: readonly string[], name: string): string[] {
  // By text and not by steps, as a name may have a dot in it.
  const rest: string[] = [];
  for (const path of paths) {
    const step = startsWithStep(path, name) ? name : startsWithStep(path, '*') && '*';
    if (step !== false) rest.push(path.slice(step.length + 1));
  }
  return rest;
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
    const parts = partsOf(json);
    let members = '';
    for (let at = 0; at < parts.length; at += 2) {
      const [name, value] = [parts[at] as string, parts[at + 1] as string];
      const left = prune(value, past(paths, textOf(name)), keep);
      if (left !== undefined) members += `${members && ', '}${name}: ${left}`;
    }
    return `{${members}}`;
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
