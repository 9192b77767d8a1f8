import { quote } from '#core';
import type { EventValues } from '#core/json';
import { Refusal } from '#core/sink';

// Below this length, one letter more or less is more likely another word.
const SHORTEST = 4;

/**
 * For an absent path: refuses the event if it has nearly that path, and none of `mapped` reads that.
 * A typo would otherwise leave a column empty in every new row.
 */
export function refuseMisspelling(
  { name, source }: { readonly name: string; readonly source: string },
  values: EventValues,
  mapped: readonly string[],
): void {
  const [field = '', ...steps] = source.split('.');
  let parent = field;
  for (const step of steps) {
    const members = values.members(parent);
    if (members && !members.has(step)) {
      const meant = [...members.keys()]
        .filter((member) => isNearly(member, step))
        .map((member) => `${parent}.${member}`)
        .find((path) => !mapped.some((other) => `${other}.`.startsWith(`${path}.`)));
      if (meant === undefined) return;
      throw new Refusal(
        `The column ${quote(name)} is mapped to ${quote(source)}, which this event lacks, while it has ${quote(meant)}. Correct the path, or list the column under "optional" if it is right. Then re-drive the event.`,
      );
    }
    parent += `.${step}`;
  }
}

/** Whether two names differ only in case, in underscores, or by one slip of a finger among letters. */
function isNearly(one: string, other: string): boolean {
  const [a = '', b = ''] = [one, other].map((name) => name.toLowerCase().replace(/[_\- ]/g, ''));
  if (a === b) return true;
  if (Math.max(a.length, b.length) < SHORTEST || Math.abs(a.length - b.length) > 1) return false;
  let [start, end] = [0, 0];
  while (a[start] === b[start]) start++;
  while (end < Math.min(a.length, b.length) - start && a.at(-1 - end) === b.at(-1 - end)) end++;
  const [x, y] = [a.slice(start, a.length - end), b.slice(start, b.length - end)];
  if (/\d/.test(x + y)) return false;
  // A letter that is replaced makes another word too often, as in "date" and "rate".
  return x.length + y.length === 1 || (x.length === 2 && y === x.charAt(1) + x.charAt(0));
}
