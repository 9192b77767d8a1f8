import type { ResultSetHeader } from 'mysql2';
import { describeTable, quoteTable, type Session, type Table, unlessMissing } from '#clients/mysql';
import { inLog } from '../differences.js';
import { LOG_MAPPING } from './log.js';
import { columnsFor, findStored, readPage } from './reading.js';
import type { Reading } from './store.js';

const describe = (session: Session, name: string): Promise<Table | undefined> =>
  unlessMissing(describeTable(session, name, LOG_MAPPING));

export function logReading(name: string): Reading {
  return {
    async compare(session, events) {
      const table = await describe(session, name);
      const stored = table ? await findStored(session, table, events) : [];
      return events.flatMap((event, at) => inLog(event, stored[at]?.differing));
    },

    async list(session, after) {
      const table = await describe(session, name);
      if (!table) return { rows: [], next: null };
      const columns = columnsFor(table, 'id', 'seq', 'key', 'key_version');
      const { rows, next } = await readPage(session, table, columns, after);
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
  if (!(await describe(session, name))) return 0;
  // The first comparison can use an index, and the second does not go by a collation.
  const { affectedRows } = await session.run<ResultSetHeader>(
    `update ${quoteTable(name)} set payload = 'null', metadata = '{}', tombstone = true, origin = 'erasure'
     where \`key\` = ? and cast(convert(\`key\` using utf8mb4) as binary) = cast(? as binary)
       and key_version <= cast(? as signed) and not origin <=> 'erasure'`,
    [key, key, lastVersion],
  );
  return affectedRows;
}
