import { setTimeout as sleep } from 'node:timers/promises';
import { openTerm } from '#store';
import { type Holder, lastGone, readHolders } from '#store/erasing';
import type { RunOptions } from '#store/operating';
import type { Context } from './context.js';

const POLL_MS = 200;

/** Gives the holders once no store is owed an erasure that is on its way, or the time is up. */
export async function waitForStores(
  { outbox }: Context,
  keys: readonly string[],
  waitMs: number,
  { signal }: RunOptions,
): Promise<Holder[]> {
  // Any destination may have had events that the source has lost.
  let partial = (await openTerm(outbox))?.epoch !== 0;
  for (const key of keys) partial ||= (await lastGone(outbox, key)) !== undefined;
  const giveUpAt = performance.now() + waitMs;
  for (;;) {
    const holders = await readHolders(outbox, keys, partial);
    const moving = holders.some(({ store, owed, halted }) => store && owed && !halted);
    if (!moving || performance.now() >= giveUpAt) return holders;
    await sleep(POLL_MS, undefined, { signal });
  }
}
