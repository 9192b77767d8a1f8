// It imports nothing but types, so the console can share it.
import type { Filter } from '#store/reports';

/**
 * What to look for when nothing matches exactly: a part of a key, JSON at any depth, and text without
 * the spaces around it. Only for showing, never for changing. Undefined if the filter has nothing to loosen.
 */
export function nearTo(filter: Filter): Filter | undefined {
  const type = filter.type?.trim() || filter.type;
  const name = (['key', 'keyPrefix', 'payload', 'metadata'] as const).find((one) =>
    filter[one]?.trim(),
  );
  if (name && filter.search === undefined)
    return { ...filter, type, [name]: undefined, search: filter[name]?.trim() };
  return type === filter.type ? undefined : { ...filter, type };
}
