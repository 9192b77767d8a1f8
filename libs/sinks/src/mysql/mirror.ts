import { createTable, describeTable, KEY_TYPE, rowsFor } from '#clients/mysql';
import type { Store } from './store.js';
import { Versions } from './versions.js';

export const MIRROR_MAPPING = {
  sources: { key: 'key', key_version: 'key_version', payload: 'payload' },
  unique: 'key',
};

/** The newest snapshot per key, in the columns `key`, `key_version` and `payload`. */
export function mirrorStore(name: string): Store {
  const versions = new Versions(name);

  return {
    async create(session) {
      await createTable(
        session,
        name,
        `\`key\` ${KEY_TYPE} primary key, key_version bigint not null, payload longtext not null`,
      );
      await versions.create(session);
    },

    addEpochs: (session) => versions.addEpochs(session),

    async plan(session, events, outboxId) {
      const table = await describeTable(session, name, MIRROR_MAPPING);
      const newest = (await versions.raise(session, events, outboxId)).map(({ event }) => event);
      const gone = newest.filter(({ tombstone }) => tombstone).map(({ key }) => [key]);
      const live = newest.filter(({ tombstone }) => !tombstone);
      return { table, gone, rows: await rowsFor(session, table, live) };
    },
  };
}
