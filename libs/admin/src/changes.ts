import { formatPath, type Path } from '#core';
import { membersOf, partsOf } from '#core/json';
import type { Change } from '#store/reports';

const childrenOf = (json: string): Map<PropertyKey, string> =>
  json.startsWith('{') ? membersOf(json) : new Map(partsOf(json).entries());

/** The innermost values in which two JSON documents differ. Arrays are compared by position. */
export function changesBetween(
  beforeJson: string | null,
  afterJson: string | null,
  path: Path = [],
): Change[] {
  if (beforeJson === afterJson) return [];
  const opening = /^[[{]/.exec(beforeJson ?? '')?.[0];
  if (!beforeJson || !opening || !afterJson?.startsWith(opening))
    return [{ path: formatPath(path), beforeJson, afterJson }];
  const [old, now] = [childrenOf(beforeJson), childrenOf(afterJson)];
  return [...new Set([...old.keys(), ...now.keys()])].flatMap((step) =>
    changesBetween(old.get(step) ?? null, now.get(step) ?? null, [...path, step]),
  );
}
