import type { Database, Query } from '#clients/postgres';
import { FerryboxError } from '#core';
import { loadRelease, type Migration, type Release } from './release.js';

interface Applied {
  readonly version: number;
  readonly checksum: string;
  readonly needs_version: number;
}

/** What a schema lacks. */
export interface Pending {
  readonly migrations: readonly Migration[];
  /** Whether its functions, views, triggers and grants have to be applied again. */
  readonly definitions: boolean;
}

/** Throws if the schema's history is not one that this release can extend. */
export async function findPending(
  query: Query,
  schema: string,
  release: Release,
): Promise<Pending> {
  const migrations = await pendingMigrations(query, schema, release.migrations);
  if (migrations.length > 0) return { migrations, definitions: true };
  // Those of a later release stay, or an old relay would put its own back during a rolling deploy.
  const current = await query(
    `select from "${schema}".blueprint
     where checksum = $1 or release > $2 or exists (select from "${schema}".migrations where version > $3)`,
    [release.checksum, release.rank, release.migrations.length],
  );
  return { migrations, definitions: current.length === 0 };
}

async function pendingMigrations(
  query: Query,
  schema: string,
  migrations: readonly Migration[],
): Promise<Migration[]> {
  // Read from the catalog's tables: its cache can be stale after a wait for another migrator.
  const tables = await query(
    `select from pg_tables where schemaname = $1 and tablename = 'migrations'`,
    [schema],
  );
  if (tables.length === 0) return [...migrations];
  const applied = await query<Applied>(`select * from "${schema}".migrations order by 1`);

  if (applied.some((row) => row.needs_version > migrations.length)) {
    throw mismatch(
      `Schema "${schema}" is at version ${applied.length}, too new for this Ferrybox, which knows ${migrations.length}. Install a newer Ferrybox.`,
    );
  }
  const edited = migrations.find(
    ({ checksum }, index) => index < applied.length && applied[index]?.checksum !== checksum,
  );
  if (edited || applied.length === 0) {
    throw mismatch(
      `The history in "${schema}".migrations does not match ${edited?.name ?? 'any migration'} of this Ferrybox. Reinstall Ferrybox if its migrations were edited, or choose another schema if that table is not Ferrybox's.`,
    );
  }
  return migrations.slice(applied.length);
}

/** Throws unless this code can work with the schema. */
export function checkSchema(db: Database, schema: string, release = loadRelease()): Promise<void> {
  const { migrations } = release;
  const behind = (state: string): Error =>
    mismatch(`Schema "${schema}" ${state}. Run "ferrybox migrate".`);
  return db.transaction(async (query) => {
    const { migrations: pending, definitions } = await findPending(query, schema, release);
    const version = migrations.length - pending.length;
    if (version === 0) throw behind('holds no outbox');
    if (pending.length > 0)
      throw behind(`is at version ${version}, and this Ferrybox needs ${migrations.length}`);
    if (definitions) throw behind('has the functions of an earlier Ferrybox');
  });
}

function mismatch(message: string): FerryboxError {
  return new FerryboxError('schema_mismatch', message);
}
