import { openLegacy } from '../../libs/migration/src/legacy/open.js';
import { moveFence, removeFence, writeChanges } from '../../libs/migration/src/legacy/writing.js';
import { defer } from '../support/cleanup.js';

/** A legacy store as the bridge and a handover use it. It is closed after the test. */
export function legacyTable(side) {
  const store = openLegacy(side);
  defer(() => store.close());
  return {
    store,
    read: (legacyIds) => store.read(legacyIds),
    reserveId: (columns) => store.reserveId(columns),
    installFence: () => store.fence.install(),
    removeFence: (force) => removeFence(store, force),
    moveFence: (moves) => moveFence(store, moves),
    write: (changes) => writeChanges(store, changes),
  };
}

export const change = (legacyId, version, columns, born = false) => ({
  legacyId,
  version: String(version),
  columns,
  born,
});

/** A capture as the relay uses it. Each step is made by a new process, as it were, which has only the position. */
export async function capturing(side) {
  const legacy = legacyTable(side);
  const open = async () => legacy.store.capture('test');
  const feed = {
    legacy,
    open,
    position: await (await open()).install(),
    /** Without moving the position, as when the relay dies before its commit. */
    peek: async (position = feed.position) =>
      (await open()).next(position, new AbortController().signal),
    async next() {
      const page = await feed.peek();
      feed.position = page.position;
      return {
        ...page,
        seen: page.changes.map(({ operation, legacyId }) => `${operation} ${legacyId}`),
      };
    },
  };
  return feed;
}
