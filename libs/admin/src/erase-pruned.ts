import { invalidRequest, quote } from '#core';
import { loginKey, sourceUrl } from '#core/config';
import { hasDiverged, isLiveFor, lastGone, sendNewerAgain } from '#store/erasing';
import type { RunOptions } from '#store/operating';
import type { Context } from './context.js';
import { type ReadableStore, type Store, termOf, tombstoneOf, withStore } from './store.js';

// A log has no index on its keys, unless the user has added one.
const SCAN_MS = 3_600_000;
const ANY_VERSION = String(Number.MAX_SAFE_INTEGER);

interface ErasureOptions extends RunOptions {
  /** Called for each key of which the store held something. */
  readonly onFound: (key: string) => Promise<void>;
}

/**
 * Erases what a store holds of the keys' events that cannot be re-driven to it: they were pruned, lost
 * with a restore, or delivered under a name that was removed. Returns how many rows that changed.
 * Call it after `erase()` in SQL. If no key has such events, it opens no store.
 */
export async function erasePruned(
  context: Context,
  destination: string,
  keys: readonly string[],
  { signal, onFound }: ErasureOptions,
): Promise<number> {
  const { epoch } = await termOf(context);
  const gone = new Map<string, string | undefined>();
  for (const key of keys) {
    const lastVersion = await lastGone(context.outbox, key, destination);
    // A lost history may have left any key in a store, at any version.
    if (lastVersion !== undefined || epoch > 0) gone.set(key, lastVersion);
  }
  if (gone.size === 0) return 0;
  const configured = context.config.destinations.find(({ name }) => name === destination);

  async function clear(store: Store, key: string, lastVersion = '0'): Promise<number> {
    const { keeps, sink, call } = store;
    if (keeps === 'mirror') {
      if (!sink.reader) throw leftToUser(store, 'its sink has no reader');
      const mirror = { ...store, reader: sink.reader };
      return (await removeLostRow(context, mirror, key)) ?? removeRow(mirror, key, lastVersion);
    }
    const blank = sink.blank?.bind(sink);
    if (!blank) throw leftToUser(store, 'its sink has no blank()');
    // Two tenants are likely to have the same key, and a log does not say whose a row is.
    if (configured?.shared && context.config.outbox !== undefined) {
      throw store.cannot(
        'other outboxes may have the same key in its log. If none writes there, set "shared" to false. Otherwise delete this outbox\'s rows of the key yourself',
      );
    }
    // In a shared store, another outbox's rows may have the same key, and cannot be told from lost ones.
    if (epoch === 0 || configured?.shared) {
      const blanked = await call((within) => blank(key, lastVersion, within), SCAN_MS);
      if (epoch === 0 || !(await hasDiverged(context.outbox, destination))) return blanked;
      throw leftToUser(store, 'the store is shared, and holds events that the source has lost');
    }
    try {
      return await call((within) => blank(key, ANY_VERSION, within), SCAN_MS);
    } finally {
      // Their copies were blanked with the rest.
      await sendNewerAgain(context, destination, key);
    }
  }

  const purpose = 'cleared of pruned events';
  return withStore(context, destination, { purpose, signal }, async (store) => {
    if (configured?.sideEffect) throw leftToUser(store, 'it is a side effect');
    if (await isOriginals(context, store)) {
      throw invalidRequest(
        `The store of ${quote(destination)} belongs to the outbox that this one was copied from. Point the destination at a store of its own.`,
      );
    }
    let total = 0;
    for (const [key, lastVersion] of gone) {
      const rows = await clear(store, key, lastVersion);
      if (rows > 0) await onFound(key);
      total += rows;
    }
    return total;
  });
}

const leftToUser = ({ cannot }: Store, reason: string): Error =>
  cannot(`${reason}. Delete the key's rows from its store yourself`);

/** A log does not say which outbox wrote a row, so only its mark keeps a separate copy out. */
async function isOriginals({ config }: Context, { sink, term, call }: Store): Promise<boolean> {
  const { marks } = sink;
  const { parentId } = term;
  if (!marks || !parentId) return false;
  return call(async (within) => {
    await marks.inherit?.(parentId, loginKey(sourceUrl(config)), within);
    if ((await marks.read(within)).mark) return false;
    const { mark, empty } = await marks.read({ ...within, outboxId: parentId });
    return mark !== null && !empty;
  }, SCAN_MS);
}

/**
 * For a key whose row may be from an event that the source has lost, and that has no live event for this
 * mirror. Gives nothing if the row cannot be such a one.
 */
async function removeLostRow(
  { outbox }: Context,
  { destination, sink, reader, term, call }: ReadableStore,
  key: string,
): Promise<number | undefined> {
  if (term.epoch === 0) return undefined;
  const tombstone = tombstoneOf(key, '0', term.epoch);
  const [found] = await call((within) => reader.compare([tombstone], within));
  if (found?.kind !== 'altered' || found.onlyVersion || found.ofOtherOutbox) return undefined;
  // The key has been written since its erasure.
  if (await isLiveFor(outbox, destination, key)) return undefined;

  // A mirror that keeps no epochs takes only a version that is as high as its own.
  const version = found.epoch === undefined ? (found.keyVersion ?? '0') : '0';
  if ((found.epoch ?? 0) >= term.epoch) return undefined;
  await call((within) => sink.write([{ ...tombstone, keyVersion: version }], within));
  return 1;
}

/** With a tombstone of the version that the mirror has, so that it is never ahead of the outbox. */
async function removeRow(
  { sink, reader, call }: ReadableStore,
  key: string,
  lastVersion: string,
): Promise<number> {
  const [recorded] = await call((context) =>
    reader.compare([tombstoneOf(key, lastVersion)], context),
  );
  // The row may be another outbox's.
  if (!recorded || recorded.ofOtherOutbox) return 0;
  const version = recorded.keyVersion ?? lastVersion;
  if (BigInt(version) > BigInt(lastVersion)) return 0;
  const tombstone = tombstoneOf(key, version, recorded.epoch);
  const [difference] = await call((context) => reader.compare([tombstone], context));
  if (difference?.kind !== 'altered') return 0;
  await call((context) => sink.write([tombstone], context));
  return 1;
}
