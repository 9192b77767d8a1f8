// What the writers know of their own events. Events are numbered from 0, and all that an event
// holds follows from its number and its entry, so a million of them fit in memory.

/** It has keys of its own, and only the stores take it: a webhook's calls are most of a run's work. */
export const STORES_ONLY_TYPE = 'stock.changed';
export const HOOK_TYPES = ['thing.changed', 'thing.ordered', 'thing.deleted', 'note'];
export const SIDE_EFFECT_TYPE = 'thing.ordered';
export const PULLED_TYPES = HOOK_TYPES.slice(1);
export const ENDPOINT_TYPES = ['thing.ordered', 'note'];
export const TENANTS = [...'abcdefgh'];

/**
 * `revision` counts a key's events in commit order, and comes from the writers' own table.
 * `state` is 'acknowledged', 'rolled back', or 'unknown' if the answer to COMMIT was lost.
 */
export interface Entry {
  type: string;
  key: string | null;
  revision: number | null;
  transaction: number;
  state: string;
  endedAt: number;
}

export const idOf = (n) => `00000000-0000-4000-8000-${String(n).padStart(12, '0')}`;

export const numberOf = (id) =>
  /^00000000-0000-4000-8000-\d{12}$/.test(id) ? Number(id.slice(-12)) : -1;

export const occurredAtOf = (n) => new Date(1_700_000_000_000 + n * 1001);

export const payloadOf = (n) => ({
  n,
  // The filtered mirror takes one region, and leaves the address out.
  region: n % 3 ? 'eu' : 'us',
  email: `${n}@example.com`,
  text: `"${n.toString(36)}" \\ é 日本 🎉 ${'x'.repeat(n % 97)}`,
  lines: [{ price: n / 8, tags: n % 2 ? [] : ['even', null] }],
});

/** One event in nine has no tenant. */
export const metadataOf = (n) => ({
  correlationId: `request-${n}`,
  tenant: TENANTS[n % 9] ?? null,
});
