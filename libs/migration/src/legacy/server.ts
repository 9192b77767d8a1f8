import { MYSQL_URL, withClients } from '#clients';
import { bareUrl, type DatabaseUrl } from '#core/config';
import type { TextRow } from '../row.js';
import type { Mark } from './marks.js';
import { PostgresServer } from './postgres/server.js';
import type { Key, KeyedTable, Relation, Selection } from './selection.js';
import type { LegacyCapture } from './store.js';
import type { Columns } from './table.js';

/** The monolith's database, whichever make it is. */
export interface Server {
  select(relation: Relation, selection: Selection): Promise<TextRow[]>;
  /** Whether the error says that a text is no value of its column's type. */
  isBadValue(error: unknown): boolean;
  installFence(table: KeyedTable): Promise<void>;
  removeFence(table: KeyedTable): Promise<void>;
  /** The key that a new row with these columns would get. No row is left behind. */
  drawKey(table: KeyedTable, columns: Columns): Promise<Key>;
  /** Capture and the fence let its writes pass. It throws `LegacyBusy` rather than wait long. */
  transaction<T>(table: KeyedTable, work: TableWork<T>, signal?: AbortSignal): Promise<T>;
  /** Unless the server has an outbox of its own to capture into. */
  capture?(table: KeyedTable, id: string): LegacyCapture;
  close(): Promise<void>;
}

export type TableWork<T> = (trx: TableTransaction) => Promise<T>;

export interface TableTransaction {
  /** Throws if there is no fence, or a way past it. */
  checkFence(): Promise<void>;
  countHandedOver(): Promise<number>;
  /** Those that there are. */
  readMarks(legacyIds: readonly string[]): Promise<Mark[]>;
  /** Each id's mark, made if it has none. */
  lockMarks(legacyIds: readonly string[]): Promise<Mark[]>;
  saveMarks(marks: readonly Mark[]): Promise<void>;
  /** Sets the columns, or with null deletes. Returns how many rows have the key. */
  change(key: Key, columns: Columns | null): Promise<number>;
  insert(key: Key, columns: Columns): Promise<void>;
}

/** It connects when it is first used. */
export async function openServer(url: DatabaseUrl): Promise<Server> {
  if (!MYSQL_URL.test(bareUrl(url))) return new PostgresServer(url);
  const { MysqlServer } = await withClients(
    'mysql',
    'Reading MySQL',
    () => import('./mysql/server.js'),
  );
  return new MysqlServer(url);
}
