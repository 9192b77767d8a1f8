import { sql } from 'kysely';
import { only } from '#clients/postgres';
import type { OutboxStore, Session } from '../session.js';

/** A captured table, as `listCaptures()` returns it. */
export interface Capture {
  readonly table: string;
  readonly type: string;
  readonly keyPrefix: string;
  readonly key: readonly string[];
  readonly excluded: readonly string[];
  /** `unfinished` also while it catches up with a change of the table. */
  readonly snapshot: 'none' | 'unfinished' | 'done';
  /** False if events may be missing, as when a trigger is off or the table has been replaced. */
  readonly active: boolean;
  /** If it is not active: why, and what to do. */
  readonly problem?: string;
}

interface CaptureSettings {
  readonly type?: string;
  readonly keyPrefix?: string;
  readonly key?: readonly string[];
  readonly exclude?: readonly string[];
  readonly include?: readonly string[];
  readonly snapshot: boolean;
  readonly rowsPerSecond?: number;
}

/** `table` is quoted. Null if there is no such table. */
export async function findTable(on: Session, table: string): Promise<string | null> {
  return only(await on.column<string | null>(sql`select to_regclass(${table})::oid`));
}

/** The capture that goes by this name, although its table has been dropped or renamed. */
export async function findCapture(on: Session, table: string): Promise<string | undefined> {
  const [oid] =
    await on.column(sql`select relation::oid from @schema@.captures c, unnest(names) name, parse_ident(name) had, parse_ident(${table}) given
      where not removed and (had = given or had[2:] = given and had[1] = any (current_schemas(false)))
        and not exists (select from @schema@.captures where relation = to_regclass(${table}) and not removed)`);
  return oid;
}

export async function installCapture(
  trx: Session,
  oid: string,
  settings: CaptureSettings,
): Promise<void> {
  const { type, keyPrefix, key, exclude, snapshot, include, rowsPerSecond } = settings;
  const values = [oid, type, keyPrefix, key, exclude, snapshot, include, rowsPerSecond];
  await trx.call('add_capture', values);
}

/** Returns whether the table was captured. */
export function uninstallCapture(trx: Session, oid: string): Promise<boolean> {
  return trx.value('remove_capture', [oid]);
}

/** That of one table, or all if `oid` is null. */
export async function describeCaptures(on: Session, oid: string | null): Promise<Capture[]> {
  const rows = await on.rows(
    sql<Omit<Capture, 'active' | 'problem'> & { problem: string | null }>`select
        case when place = current_schema() or pg_table_is_visible(relation) then '' else place || '.' end || named as table,
        type, key_prefix as "keyPrefix", to_json(key) as key, to_json(excluded) as excluded,
        case when catching_up then 'unfinished' else snapshot end as snapshot, problem
      from @schema@.capture_status join @schema@.captures using (relation),
        lateral (select (parse_ident(name))[1], (parse_ident(name))[2]) parts (place, named)
      where relation = coalesce(${oid}::oid, relation)
      union all
      select name, 'legacy.' || name, 'legacy/' || entity || '/', '["legacyId"]', '[]',
        case when pass is null then 'none' else 'unfinished' end, @schema@.feed_problem(f)
      from @schema@.feeds f where not removed and ${oid}::oid is null
      order by 1`,
  );
  return rows.map(({ problem, ...capture }) =>
    problem === null ? { ...capture, active: true } : { ...capture, active: false, problem },
  );
}

export interface CaptureChunk {
  readonly read: number;
  readonly appended: number;
  readonly done: boolean;
}

/** Works on the next `size` rows of the capture's passes. With `yields`, it leaves them to another worker that is at it. */
export function takeChunk(
  trx: Session,
  oid: string,
  size: number,
  worker: string,
  yields: boolean,
): Promise<CaptureChunk> {
  return trx.row('snapshot_capture', [oid, size, worker, yields]);
}

export async function notePassError(on: Session, oid: string, error: string): Promise<void> {
  await on.call('note_pass_error', [oid, error]);
}

const LOOK = { timeoutMs: 30_000 };

/** The oids of the captures that need `tendCapture`. */
export async function lookAtCaptures(on: Session): Promise<string[]> {
  return (await on.call<{ result: string }>('look_at_captures', [], LOOK)).map(
    ({ result }) => result,
  );
}

export interface Tended {
  readonly oid: string;
  readonly table: string;
  /** What it has just found. */
  readonly causes: readonly string[];
  /** Whether there are passes that it can work on. */
  readonly behind: boolean;
  readonly rowsPerSecond: number | null;
  readonly problem: string | null;
}

/** Mends a capture as far as the outbox's owner may. */
export function tendCapture(outbox: OutboxStore, oid: string): Promise<Tended[]> {
  const tending = sql<Tended>`select oid, name as table, causes, behind, rows_per_second as "rowsPerSecond", problem from @schema@.tend_capture(${oid})`;
  return outbox.transaction((trx) => trx.rows(tending), LOOK);
}
