import { setTimeout as sleep } from 'node:timers/promises';
import { quote, type RelayHandle } from '#core';
import { invalidConfig } from '#core/config';
import { openStore } from '#store';
import { bringNextDue, endBackOff, type Owed, readOwed } from '#store/testing';
import { list } from './show.js';

const POLL_MS = 10;
const TRIES = 3;

/** Watches the flags, and ends each back-off at once until a delivery has had its tries. Returns whether it had to wait. */
export async function untilDelivered(
  relay: RelayHandle,
  { timeoutMs, giveUpAt, until }: { timeoutMs: number; giveUpAt: number; until?: Date },
): Promise<boolean> {
  if (relay.destinations.length === 0) {
    throw invalidConfig('deliverAll() has no destination to deliver to. Give the relay one');
  }
  // Until then its destinations may not be registered, and would seem to be owed nothing.
  for (let why = relay.notStarted(); why; why = relay.notStarted()) {
    if (performance.now() > giveUpAt) throw new Error(`The relay has not started: ${why}`);
    await sleep(POLL_MS);
  }
  const outbox = openStore({ database: relay.url, schema: relay.schema });
  const hurried = new Map<string, number>();
  try {
    for (let waited = false; ; waited = true) {
      const owed = await readOwed(outbox, relay.destinations);
      if (owed.length === 0) {
        if (until && (await bringNextDue(outbox, relay.destinations, until))) continue;
        return waited;
      }
      let moving = false;
      for (const row of owed) {
        const name = `${row.destination}/${row.seq}`;
        const times = hurried.get(name) ?? 0;
        if (row.blocked || (row.waiting && times === TRIES - 1)) continue;
        moving = true;
        if (!row.waiting) continue;
        hurried.set(name, times + 1);
        await endBackOff(outbox, row);
      }
      if (!moving) throw stillOwed('Not everything could be delivered', owed);
      if (performance.now() > giveUpAt)
        throw stillOwed(`After ${timeoutMs} ms, this is still owed`, owed);
      relay.wake();
      await sleep(POLL_MS);
    }
  } finally {
    await outbox.close();
  }
}

function stillOwed(title: string, owed: readonly Owed[]): Error {
  const lines = owed
    .toSorted((a, b) => Number(a.error === null) - Number(b.error === null))
    .map(({ destination, seq, type, key, state, error }) => {
      const event =
        seq === null ? '' : `: ${quote(type)}${key === null ? '' : ` of ${quote(key)}`}`;
      return `${destination}${event} is ${state}${error === null ? '' : `: ${error}`}`;
    });
  return new Error(`${title}:${list(lines)}`);
}
