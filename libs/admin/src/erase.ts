import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { codeOf, describeError, FerryboxError, LIMITS, parseRequest, quote } from '#core';
import {
  countEventsOf,
  eraseEventsOf,
  type Holder,
  lastGone,
  readHolders,
  resampleStatistics,
} from '#store/erasing';
import { LOCK_TIMEOUT, type RunOptions } from '#store/operating';
import type { Context } from './context.js';
import { erasePruned } from './erase-pruned.js';
import { text } from './filter.js';
import { flag } from './request.js';
import { findTerm, withStore } from './store.js';

/** The argument of `Admin.erase()`. */
export interface EraseRequest {
  /** Up to 1,000. */
  readonly keys: readonly string[];
  /** How long to wait for the relays to carry it to the stores. Default 30,000. */
  readonly waitMs?: number;
  readonly dryRun?: boolean;
}

/** The result of `Admin.erase()`. */
export interface EraseReport {
  readonly dryRun: boolean;
  readonly events: number;
  /** Keys that neither the outbox nor a store knows, which may be misspelt. */
  readonly unknownKeys: readonly string[];
  /** `pending` says why a store may still hold the data, and is null once it does not. */
  readonly stores: readonly { destination: string; pending: string | null }[];
  /** Destinations that may have been sent the data, and that an erasure cannot reach. */
  readonly beyondReach: readonly string[];
}

const schema = z.strictObject({
  keys: z.array(text(LIMITS.keyBytes)).min(1).max(1000),
  waitMs: z.int().min(0).default(30_000),
  dryRun: flag,
});

const POLL_MS = 200;
const PAUSE_MS = 600;
const ATTEMPTS = 60;

/** Each key is one transaction. To run it again does no harm, and says how far the stores are. */
export async function erase(
  context: Context,
  request: EraseRequest,
  options: RunOptions,
): Promise<EraseReport> {
  const { keys: given, waitMs, dryRun } = parseRequest(schema, request);
  const keys = [...new Set(given)];
  if (!dryRun) {
    let done = 0;
    for (const [index, key] of keys.entries()) {
      done += await eraseKey(context, key, false, options);
      options.onProgress?.({ done, fraction: (index + 1) / keys.length });
    }
    await resampleStatistics(context.outbox);
  }
  const { events, unknownKeys } = await countEventsOf(context.outbox, keys);
  const holders = await waitForStores(context, keys, dryRun ? 0 : waitMs, options);

  const unknown = new Set(unknownKeys);
  const onFound = async (key: string): Promise<void> => {
    if (unknown.delete(key)) await eraseKey(context, key, true, options);
  };
  const stores = [];
  for (const { destination, owed, halted } of holders.filter(({ store }) => store)) {
    let pending = owed ? (halted ?? 'The relays have not delivered the erasure yet.') : null;
    try {
      // Only now, so that an event which was pruned meanwhile is not missed.
      if (!dryRun)
        await erasePruned(context, destination, keys, { signal: options.signal, onFound });
    } catch (error) {
      options.signal?.throwIfAborted();
      pending = `The store still has copies of pruned events: ${describeError(error)}`;
    }
    if (!dryRun) pending ??= await resampleStore(context, destination, options);
    stores.push({ destination, pending: dryRun ? 'This is a dry run.' : pending });
  }
  const beyondReach = holders.filter(({ store }) => !store).map(({ destination }) => destination);
  return { dryRun, events, unknownKeys: [...unknown], stores, beyondReach };
}

/** Gives the reason if the server's statistics of a user's own table may still hold the data. */
async function resampleStore(
  context: Context,
  name: string,
  { signal }: RunOptions,
): Promise<string | null> {
  const { destinations } = context.config;
  if (!destinations.some((one) => one.name === name && one.sinkOptions.columns)) return null;
  try {
    await withStore(context, name, { purpose: 'analyzed', signal }, ({ sink, call }) =>
      call(async (within) => sink.resample?.(within)),
    );
    return null;
  } catch (error) {
    signal?.throwIfAborted();
    return `The database's statistics may still hold the data: ${describeError(error)}`;
  }
}

/** It lets the key's writers pass between its tries for the locks. */
async function eraseKey(
  context: Context,
  key: string,
  inStores: boolean,
  { signal }: RunOptions,
): Promise<number> {
  for (let attempt = 1; ; attempt++) {
    signal?.throwIfAborted();
    try {
      return await eraseEventsOf(context, key, inStores);
    } catch (cause) {
      if (codeOf(cause) !== LOCK_TIMEOUT) throw cause;
      if (attempt === ATTEMPTS) {
        const message = `${quote(key)} is not erased, because another transaction has locked its rows or the outbox's history. End that transaction, and erase the key again.`;
        throw new FerryboxError('lock_timeout', message, { cause });
      }
    }
    await sleep(PAUSE_MS);
  }
}

/** Gives the holders once no store is owed an erasure that is on its way, or the time is up. */
async function waitForStores(
  context: Context,
  keys: readonly string[],
  waitMs: number,
  { signal }: RunOptions,
): Promise<Holder[]> {
  const { outbox } = context;
  // Any destination may have had events that the source has lost.
  let partial = (await findTerm(context))?.epoch !== 0;
  for (const key of keys) partial ||= (await lastGone(outbox, key)) !== undefined;
  const giveUpAt = performance.now() + waitMs;
  for (;;) {
    const holders = await readHolders(outbox, keys, partial);
    const moving = holders.some(({ store, owed, halted }) => store && owed && !halted);
    if (!moving || performance.now() >= giveUpAt) return holders;
    await sleep(POLL_MS, undefined, { signal });
  }
}
