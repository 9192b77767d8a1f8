import { parseOptions, POSTGRES_URL, resolveSetting } from '#core/config/setting.js';
import { Database, only } from '#core/database/database.js';
import { codeOf, FerryboxError } from '#core/errors.js';
import { quote } from '#core/path.js';
import { checkSchema } from '#core/schema/history.js';
import { quoteTable } from '#sinks/postgres/table.js';
import { briefly, LOCK_TIMEOUT_MS } from '../locks.js';
import {
  type AddCaptureOptions,
  addOptions,
  type Capture,
  type CaptureOptions,
  captureOptions,
  type CaptureReport,
  tableOptions,
} from './options.js';
import { takeSnapshot } from './snapshot.js';

/** Installs the triggers, and then takes the snapshot. It is safe to kill and to repeat. */
export async function addCapture(options: AddCaptureOptions): Promise<CaptureReport> {
  const parsed = parseOptions(addOptions, options, []);
  const { schema, table, type, keyPrefix, key, exclude, include, snapshot, rowsPerSecond } = parsed;
  return withOutbox(parsed, async (db) => {
    const oid = await findTable(db, table);
    const values = [oid, type, keyPrefix, key, exclude, snapshot, include, rowsPerSecond];
    const sql = `select "${schema}".add_capture($1, $2, $3, $4, $5, $6, $7, $8)`;
    await alter(db, table, sql, values);
    const counts = snapshot
      ? await takeSnapshot(db, schema, oid, options)
      : { read: 0, appended: 0 };
    return { ...only(await list(db, schema, oid)), ...counts };
  });
}

/** Drops the triggers, and keeps the events and the exclusions. Returns whether the table was captured. */
export async function removeCapture(
  options: CaptureOptions & { readonly table: string },
): Promise<boolean> {
  const parsed = parseOptions(tableOptions, options, []);
  const { schema, table } = parsed;
  return withOutbox(parsed, async (db) => {
    const sql = `select "${schema}".remove_capture($1) as removed`;
    const oid = (await findCapture(db, schema, table)) ?? (await findTable(db, table));
    return only(await alter<{ removed: boolean }>(db, table, sql, [oid])).removed;
  });
}

/** The tables that are captured, and whether they may be missing events. */
export async function listCaptures(options: CaptureOptions): Promise<Capture[]> {
  const parsed = parseOptions(captureOptions, options, []);
  return withOutbox(parsed, (db) => list(db, parsed.schema, null));
}

async function list(db: Database, schema: string, oid: string | null): Promise<Capture[]> {
  const rows = await db.query<Omit<Capture, 'active' | 'problem'> & { problem: string | null }>(
    `select case when place = current_schema() or pg_table_is_visible(relation) then '' else place || '.' end || named as table,
       type, key_prefix as "keyPrefix", to_json(key) as key, to_json(excluded) as excluded,
       case when catching_up then 'unfinished' else snapshot end as snapshot, problem
     from "${schema}".capture_status join "${schema}".captures using (relation),
       lateral (select (parse_ident(name))[1], (parse_ident(name))[2]) parts (place, named)
     where relation = coalesce($1::oid, relation) order by 1`,
    [oid],
  );
  return rows.map(({ problem, ...capture }) =>
    problem === null ? { ...capture, active: true } : { ...capture, active: false, problem },
  );
}

/** The capture that goes by this name, although its table has been dropped or renamed. */
async function findCapture(
  db: Database,
  schema: string,
  table: string,
): Promise<string | undefined> {
  const [found] = await db.query<{ oid: string }>(
    `select relation::oid as oid from "${schema}".captures c, unnest(names) name, parse_ident(name) had, parse_ident($1) given
     where not removed and (had = given or had[2:] = given and had[1] = any (current_schemas(false)))
       and not exists (select from "${schema}".captures where relation = to_regclass($1) and not removed)`,
    [quoteTable(table)],
  );
  return found?.oid;
}

async function findTable(db: Database, table: string): Promise<string> {
  const sql = 'select to_regclass($1)::oid as oid';
  const { oid } = only(await db.query<{ oid: string | null }>(sql, [quoteTable(table)]));
  if (oid !== null) return oid;
  throw new FerryboxError(
    'invalid_request',
    `There is no table ${quote(table)}. Check its case and schema, and that the database is the monolith's.`,
  );
}

function alter<Row>(db: Database, table: string, sql: string, values: unknown[]): Promise<Row[]> {
  return briefly(table, () =>
    db.transaction(async (query) => {
      await query(`set local lock_timeout = ${LOCK_TIMEOUT_MS}`);
      return query<Row>(sql, values);
    }),
  );
}

async function withOutbox<T>(
  { database, schema }: Required<CaptureOptions>,
  work: (db: Database) => Promise<T>,
): Promise<T> {
  const db = new Database(resolveSetting(database, POSTGRES_URL, ['database']), 1);
  try {
    await checkSchema(db, schema);
    return await work(db);
  } catch (cause) {
    const { message } = cause as Error;
    if (['22023', 'FB001'].includes(codeOf(cause)))
      throw new FerryboxError('invalid_request', message, { cause });
    if (codeOf(cause) !== '42501') throw cause;
    const remedy = 'Connect as a role that owns both the outbox and the table';
    throw new FerryboxError('not_permitted', `PostgreSQL says: ${message}. ${remedy}.`, { cause });
  } finally {
    await db.close();
  }
}
