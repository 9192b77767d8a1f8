import { formatPath, type Path } from '#core';
import type { Change } from '#store/reports';

/** JSON whose every scalar is its own source text, so that no digit is lost. */
type Tree = string | Tree[] | { [name: string]: Tree };

const NAME_OR_SCALAR = /"[^"\\]*(?:\\.[^"\\]*)*"(\s*:)?|[\w.+-]+/g;

function parse(json: string): Tree {
  return JSON.parse(
    json.replace(NAME_OR_SCALAR, (token, colon) => (colon ? token : JSON.stringify(token))),
  ) as Tree;
}

function write(tree: Tree): string {
  if (typeof tree === 'string') return tree;
  if (Array.isArray(tree)) return `[${tree.map(write).join(', ')}]`;
  return `{${Object.entries(tree)
    .map(([name, value]) => `${JSON.stringify(name)}: ${write(value)}`)
    .join(', ')}}`;
}

const childrenOf = (tree: Exclude<Tree, string>): Map<PropertyKey, Tree> =>
  new Map<PropertyKey, Tree>(Array.isArray(tree) ? tree.entries() : Object.entries(tree));

function compare(before: Tree | undefined, after: Tree | undefined, path: Path): Change[] {
  if (before === after) return [];
  if (
    typeof before === 'object' &&
    typeof after === 'object' &&
    Array.isArray(before) === Array.isArray(after)
  ) {
    const [old, now] = [childrenOf(before), childrenOf(after)];
    return [...new Set([...old.keys(), ...now.keys()])].flatMap((step) =>
      compare(old.get(step), now.get(step), [...path, step]),
    );
  }
  return [
    {
      path: formatPath(path),
      beforeJson: before ? write(before) : null,
      afterJson: after ? write(after) : null,
    },
  ];
}

/** The innermost values in which two JSON documents differ. Arrays are compared by position. */
export function changesBetween(beforeJson: string, afterJson: string): Change[] {
  return compare(parse(beforeJson), parse(afterJson), []);
}
