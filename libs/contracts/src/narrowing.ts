import { formatPath, type Path } from '#core';
import { type Branch, branchesOf } from './branches.js';
import type { JsonSchema } from './describe.js';
import { tighterLimits } from './limits.js';

/** A difference between two schemas, at a place in the payload. */
export interface Loss {
  readonly field: string;
  readonly problem: string;
}

/** Where a payload that `before` took would be refused by `now`, or lose a field to it. In doubt, it is. */
export function findLosses(before: JsonSchema, now: JsonSchema): Loss[] {
  const losses = new Comparison(before, now).of(before, now, ['payload']);
  return [...new Map(losses.map((loss) => [JSON.stringify(loss), loss])).values()];
}

const ANY_ITEM = '*';

const loss = (path: Path, problem: string): Loss => ({
  field: formatPath(path).replaceAll(`["${ANY_ITEM}"]`, '[]'),
  problem,
});

class Comparison {
  /** The pairs under way. Meeting one again, as in a tree, finds nothing new. */
  readonly #open = new Set<string>();

  constructor(
    private readonly beforeRoot: JsonSchema,
    private readonly nowRoot: JsonSchema,
  ) {}

  of(before: unknown, now: unknown, path: Path): Loss[] {
    const pair = JSON.stringify([before, now]);
    if (this.#open.has(pair)) return [];
    this.#open.add(pair);
    const candidates = branchesOf(now, this.nowRoot);
    const losses = branchesOf(before, this.beforeRoot).flatMap((branch) => {
      const tried = candidates
        .filter((candidate) => mayTake(candidate, branch))
        .map((candidate) => this.#between(branch, candidate, path));
      return (
        tried.sort((a, b) => a.length - b.length)[0] ?? [
          loss(path, `no longer takes ${nameOf(branch)}`),
        ]
      );
    });
    this.#open.delete(pair);
    return losses;
  }

  #between(before: Branch, now: Branch, path: Path): Loss[] {
    return [
      ...tighterLimits(before, now).map((problem) => loss(path, problem)),
      ...(now.type === 'object' ? this.#fields(before, now, path) : []),
      ...(now.type === 'array' ? this.#items(before, now, path) : []),
    ];
  }

  #fields(before: Branch, now: Branch, path: Path): Loss[] {
    const [had, has] = [before, now].map(
      ({ properties = {} }) => new Map(Object.entries(properties)),
    ) as [Map<string, unknown>, Map<string, unknown>];
    // Without the keyword, zod drops unknown fields: none was stored, and none is read.
    const { additionalProperties: hadOthers } = before;
    const { additionalProperties: hasOthers } = now;

    const losses = [...new Set([...had.keys(), ...has.keys()])].flatMap((name) => {
      const wanted = has.get(name) ?? hasOthers;
      if (!wanted) return [loss([...path, name], 'was removed')];
      return this.of(had.get(name) ?? hadOthers ?? false, wanted, [...path, name]);
    });
    for (const name of now.required ?? [])
      if (!before.required?.includes(name)) losses.push(loss([...path, name], 'is now required'));

    if (hadOthers && hasOthers) losses.push(...this.of(hadOthers, hasOthers, [...path, ANY_ITEM]));
    else if (hadOthers || (hasOthers === false && hadOthers !== false))
      losses.push(loss(path, 'no longer takes fields that it does not name'));
    if (hadOthers && now.propertyNames) {
      const names = this.of(before.propertyNames ?? { type: 'string' }, now.propertyNames, path);
      losses.push(...names.map(({ problem }) => loss(path, `has a key that ${problem}`)));
    }
    return losses;
  }

  #items(before: Branch, now: Branch, path: Path): Loss[] {
    const fixed = ({ items }: Branch): unknown[] => (Array.isArray(items) ? items : []);
    const at = (branch: Branch, place: number): unknown =>
      fixed(branch)[place] ??
      (Array.isArray(branch.items) ? branch.additionalItems : branch.items) ??
      {};
    const places = Math.max(fixed(before).length, fixed(now).length);
    return Array.from(
      { length: Math.min(places + 1, Number(before.maxItems ?? Infinity)) },
      (_, place) =>
        this.of(at(before, place), at(now, place), [...path, place < places ? place : ANY_ITEM]),
    ).flat();
  }
}

function typeOf(branch: Branch): string | undefined {
  if (!('const' in branch)) return branch.type;
  if (branch.const === null) return 'null';
  return Number.isInteger(branch.const) ? 'integer' : typeof branch.const;
}

function mayTake(now: Branch, before: Branch): boolean {
  if ('const' in now) return 'const' in before && before.const === now.const;
  const type = typeOf(before);
  return (
    now.type === undefined || now.type === type || (now.type === 'number' && type === 'integer')
  );
}

function nameOf(branch: Branch): string {
  if ('const' in branch) return JSON.stringify(branch.const);
  return `every ${branch.type ?? 'value'}`;
}
