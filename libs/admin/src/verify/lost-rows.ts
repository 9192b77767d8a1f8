import type { DueEvent } from '#core/sink';
import { type ReadableStore, type Store, tombstoneOf } from '../store.js';

const KEYS_AT_ONCE = 500;

/**
 * Of a mirror's keys that no event accounts for, those that this outbox wrote in an earlier epoch, each
 * with the tombstone that removes its row. That has version 0, so any event of this epoch wins over it.
 */
export async function findLostRows(
  { reader, term, call }: ReadableStore,
  keys: readonly string[],
): Promise<Map<string, DueEvent>> {
  const lost = new Map<string, DueEvent>();
  for (let from = 0; from < keys.length && term.epoch > 0; from += KEYS_AT_ONCE) {
    const asked = keys
      .slice(from, from + KEYS_AT_ONCE)
      .map((key, place) => ({ ...tombstoneOf(key, '0', term.epoch), seq: String(place) }));
    for (const { seq, epoch = Infinity } of await call((within) => reader.compare(asked, within))) {
      const tombstone = asked[Number(seq)];
      if (tombstone && epoch < term.epoch) lost.set(tombstone.key ?? '', tombstone);
    }
  }
  return lost;
}

export async function removeRows({ call, sink }: Store, all: readonly DueEvent[]): Promise<void> {
  for (let from = 0; from < all.length; from += sink.batchSize)
    await call((within) => sink.write(all.slice(from, from + sink.batchSize), within));
}
