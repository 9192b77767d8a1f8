import type { ResultSetHeader } from 'mysql2';
import {
  createTable,
  describeTable,
  KEY_TYPE,
  quoteTable,
  rowsFor,
  type Session,
  unlessMissing,
} from '#clients/mysql';
import { inLog } from '../differences.js';
import { columnsFor, findDiffering, readPage } from './reading.js';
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

const mapping = {
  sources: Object.fromEntries(Object.keys(COLUMNS).map((name) => [name, name])),
  unique: 'id',
};

/** One row per event. */
export function logStore(table: string): Store {
  const definition = Object.entries(COLUMNS).map(([name, type]) => `\`${name}\` ${type}`);

  return {
    mapping,
    create: (session) => createTable(session, table, definition.join(', ')),
    async plan(session, events) {
      const described = await describeTable(session, table, mapping);
      const gone = events.filter(({ leftOut }) => leftOut).map(({ id }) => [id]);
      const kept = events.filter(({ leftOut }) => !leftOut);
      return { table: described, gone, rows: await rowsFor(described, kept) };
    },

    async compare(_, described, events) {
      const stored = described ? await findDiffering(described, events) : [];
      return events.flatMap((event, at) => inLog(event, stored[at]));
    },

    async list(described, after) {
      const columns = columnsFor(described, 'id', 'seq', 'key', 'key_version');
      const { rows, next } = await readPage(described, columns, after);
      return {
        rows: rows.map(([id, seq, key = null, keyVersion = null]) => ({
          id: id ?? '',
          seq: seq ?? '',
          key,
          keyVersion,
        })),
        next,
      };
    },
  };
}

export async function blankLog(
  session: Session,
  name: string,
  key: string,
  lastVersion: string,
): Promise<number> {
  if (!(await unlessMissing(describeTable(session, name, mapping)))) return 0;
  // The first comparison can use an index, and the second does not go by a collation.
  const { affectedRows } = await session.run<ResultSetHeader>(
    `update ${quoteTable(name)} set payload = 'null', metadata = '{}', tombstone = true, origin = 'erasure'
     where \`key\` = ? and cast(convert(\`key\` using utf8mb4) as binary) = cast(? as binary)
       and key_version <= cast(? as signed) and not origin <=> 'erasure'`,
    [key, key, lastVersion],
  );
  return affectedRows;
}
