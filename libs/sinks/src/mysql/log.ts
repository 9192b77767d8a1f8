import { createTable, describeTable, KEY_TYPE, rowsFor } from '#clients/mysql';
import type { Store } from './store.js';

// JSON is kept as text, because MySQL's JSON type rounds numbers.
const COLUMNS = {
  seq: 'bigint not null',
  id: 'char(36) character set ascii primary key',
  type: 'varchar(255) not null',
  schema_version: 'integer not null',
  key: KEY_TYPE,
  key_version: 'bigint',
  payload: 'longtext not null',
  metadata: 'longtext not null',
  tombstone: 'boolean not null',
  origin: 'longtext',
  occurred_at: 'datetime(6) not null',
  recorded_at: 'datetime(6) not null',
};

export const LOG_MAPPING = {
  sources: Object.fromEntries(Object.keys(COLUMNS).map((name) => [name, name])),
  unique: 'id',
};

/** One row per event. */
export function logStore(table: string): Store {
  const definition = Object.entries(COLUMNS).map(([name, type]) => `\`${name}\` ${type}`);

  return {
    create: (session) => createTable(session, table, definition.join(', ')),
    async plan(session, events) {
      const described = await describeTable(session, table, LOG_MAPPING);
      return { table: described, gone: [], rows: await rowsFor(session, described, events) };
    },
  };
}
