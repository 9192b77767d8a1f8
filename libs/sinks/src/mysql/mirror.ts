import { createTable, describeTable, KEY_TYPE, rowsFor } from '#clients/mysql';
import { inMirror } from '../differences.js';
import { columnsFor, findDiffering, readPage } from './reading.js';
import type { Store } from './store.js';
import { recordOf, Versions } from './versions.js';

const mapping = {
  sources: { key: 'key', key_version: 'key_version', payload: 'payload' },
  unique: 'key',
};

/** The newest snapshot per key, in the columns `key`, `key_version` and `payload`. */
export function mirrorStore(name: string): Store {
  const versions = new Versions(name);

  return {
    mapping,
    versions,
    async create(session) {
      await createTable(
        session,
        name,
        `\`key\` ${KEY_TYPE} primary key, key_version bigint not null, payload longtext not null`,
      );
      await versions.create(session);
    },

    async plan(session, events, outboxId) {
      const table = await describeTable(session, name, mapping);
      const newest = (await versions.raise(session, events, outboxId)).map(({ event }) => event);
      const gone = newest.filter(({ tombstone }) => tombstone).map(({ key }) => [key]);
      const live = newest.filter(({ tombstone }) => !tombstone);
      return { table, gone, rows: await rowsFor(table, live) };
    },

    async compare(session, table, events, outboxId) {
      const stored = table ? await findDiffering(table, events) : [];
      const known = await versions.of(session, events);
      return events.flatMap((event, at) =>
        inMirror(event, outboxId, { differing: stored[at], recorded: recordOf(known[at]) }),
      );
    },

    async list(table, after) {
      const columns = columnsFor(table, 'key', 'key_version');
      const { rows, next } = await readPage(table, columns, after);
      return { rows: rows.map(([key = null, keyVersion = null]) => ({ key, keyVersion })), next };
    },
  };
}
