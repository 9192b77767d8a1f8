import type { StoredEvent } from '#core/sink';

/**
 * Splits a batch so that no wave has two events of one key. A broker that takes or rejects each
 * message on its own keeps key order if it is sent a wave only once it has confirmed the last.
 */
export function inWaves<Event extends StoredEvent>(events: readonly Event[]): Event[][] {
  const waves: Event[][] = [];
  const next = new Map<string, number>();
  for (const event of events) {
    const index = event.key === null ? 0 : (next.get(event.key) ?? 0);
    if (event.key !== null) next.set(event.key, index + 1);
    (waves[index] ??= []).push(event);
  }
  return waves;
}
