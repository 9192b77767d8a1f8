import { canonicalNumber } from './exact-numbers.js';
import { membersOf, partsOf, textOf } from './parts.js';

/** PostgreSQL's `@>`, for two JSON texts. */
export function contains(json: string, part: string): boolean {
  const isScalar = !'{['.includes(part.charAt(0));
  return within(json, isScalar && json.startsWith('[') ? `[${part}]` : part);
}

function within(json: string, part: string): boolean {
  if (part.startsWith('{')) {
    if (!json.startsWith('{')) return false;
    const members = membersOf(json);
    return [...membersOf(part)].every(([name, value]) => {
      const own = members.get(name);
      return own !== undefined && within(own, value);
    });
  }
  if (part.startsWith('[')) {
    if (!json.startsWith('[')) return false;
    const items = partsOf(json);
    return partsOf(part).every((value) => items.some((item) => within(item, value)));
  }
  if (part.startsWith('"')) return json.startsWith('"') && textOf(json) === textOf(part);
  if (!/^[-\d]/.test(part) || !/^[-\d]/.test(json)) return json === part;
  return canonicalNumber(json) === canonicalNumber(part) || (isZero(json) && isZero(part));
}

const isZero = (number: string): boolean => /^-?[0.]+(e|$)/i.test(number);
