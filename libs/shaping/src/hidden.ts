import { quote } from '#core';
import { type Destination, invalidDestination } from '#core/config';
import { past } from './paths.js';
import { ALWAYS_PICKED } from './rule.js';

/** What is left of `paths` at the end of `path`. It includes '' if one of them covers all of that. */
function reaching(paths: readonly string[], path: string): readonly string[] {
  return path.split('.').reduce((left, step) => {
    if (left.includes('')) return left;
    return /^-?\d+$/.test(step) ? [...past(left, step), ...left] : past(left, step);
  }, paths);
}

/** Throws if the sink's `option` needs a path that `omit` or `pick` takes away. */
export function refuseHiddenPaths(
  { name, omit = [], pick, transform }: Destination,
  reads: readonly string[],
  { option, remedy }: { option: string; remedy: string },
): void {
  for (const path of reads) {
    // A transform may put anything in the payload.
    if (!/^(payload|metadata)\./.test(path) || (transform && path.startsWith('payload'))) continue;
    const unpicked = pick && reaching([...pick, ...ALWAYS_PICKED], path).length === 0;
    if (!unpicked && !reaching(omit, path).includes('')) continue;
    throw invalidDestination(
      name,
      `reads ${quote(path)} in ${option}, and ${unpicked ? 'pick' : 'omit'} takes that away. ${remedy}`,
    );
  }
}
