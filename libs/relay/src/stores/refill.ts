import { setTimeout as sleep } from 'node:timers/promises';
import { describeError } from '#core';
import type { ReplayingSink, Sink } from '#core/sink';
import { noteRefillError, pendingRefill, resetForRefill } from '#store/delivering';
import type { Route, Source } from '../source.js';

const LOCKED_ROW_PAUSE_MS = 100;

export const replays = (sink: Sink): sink is ReplayingSink => 'prepareReplay' in sink;

/**
 * Resets the flags of what a store has to be sent again. It can be stopped at any point, and run by
 * several processes at once.
 */
export async function runRefill(source: Source, route: Route): Promise<void> {
  const { work, logger, stopping } = source;
  const { name: destination } = route.destination;
  const refill = await prepare(source, route);
  if (refill === undefined) return;
  logger.warn({ destination }, 'store is being refilled');

  while (!stopping.aborted) {
    const state = await resetForRefill(work, destination, refill);
    if (state === 'done') return;
    if (state === 'locked') await sleep(LOCKED_ROW_PAUSE_MS);
  }
}

/** Returns the id of the refill that is wanted, if one is. */
async function prepare(
  { work, term }: Source,
  { destination: { name, firstName }, sink }: Route,
): Promise<string | undefined> {
  if (!term.current) return undefined;
  if (!replays(sink)) return (await pendingRefill(work, name))?.id;
  return sink.prepareReplay(term.current.outboxId, firstName).catch(async (cause: unknown) => {
    const error = describeError(cause, sink.secrets);
    await noteRefillError(work, name, error);
    throw new Error(error);
  });
}
