/** On demand, as most commands need none of it and it is slow to load. */
export function loadRelay(): Promise<typeof import('ferrybox/relay')> {
  return import('ferrybox/relay');
}
