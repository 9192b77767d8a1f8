import { pause } from '#core';
import type { LifecycleEvent } from '#core/config';
import type { StatusReader } from './status-reader.js';

const PAUSE_MS = 5000;
const MIN_PAUSE_MS = 100;
// A backlog that is slow to count is counted less often.
const PAUSE_FACTOR = 10;

interface Watch {
  readonly destinations: readonly string[];
  readonly stuckAfterMs: number;
  readonly stopping: AbortSignal;
  readonly tell: (event: LifecycleEvent) => void;
}

/** Follows the status view, which also sees what other relays and operators do. */
export async function watchForStuck(
  reader: StatusReader,
  { destinations, stuckAfterMs, stopping, tell }: Watch,
): Promise<void> {
  const stuck = new Set<string>();
  const usualPauseMs = Math.max(MIN_PAUSE_MS, Math.min(PAUSE_MS, stuckAfterMs));
  for (let pauseMs = usualPauseMs; ;) {
    await pause(pauseMs, stopping);
    const askedAt = performance.now();
    const status = stopping.aborted ? undefined : await reader.read();
    if (stopping.aborted) return;
    pauseMs = Math.max(usualPauseMs, PAUSE_FACTOR * (performance.now() - askedAt));
    // With nothing owed, nothing can have been stuck for long enough before then.
    if (stuck.size === 0 && status?.destinations.every(({ owed }) => owed === 0))
      pauseMs = Math.max(pauseMs, stuckAfterMs);

    for (const one of status?.destinations ?? []) {
      const { destination, state, reason, owed, lagSeconds } = one;
      // These two hide whether it would move.
      if (!destinations.includes(destination) || state === 'paused' || state === 'unserved')
        continue;
      if (state !== 'stuck') {
        if (stuck.delete(destination)) tell({ type: 'destination.recovered', destination });
      } else if (lagSeconds * 1000 >= stuckAfterMs && !stuck.has(destination)) {
        stuck.add(destination);
        tell({
          type: 'destination.stuck',
          destination,
          reason: reason ?? '',
          owed,
          ...(one.estimated.includes('owed') && { estimated: true }),
          lagSeconds,
        });
      }
    }
  }
}
