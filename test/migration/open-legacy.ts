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
