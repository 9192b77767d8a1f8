const MOST_NAMES = 10_000;

/** Makes room for one more by forgetting the oldest, as names that come from events have no limit. */
export function makeRoom(names: Set<string> | Map<string, unknown>): void {
  if (names.size < MOST_NAMES) return;
  const [oldest = ''] = names.keys();
  names.delete(oldest);
}
