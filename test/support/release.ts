import { readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { Database } from '../../libs/clients/src/postgres/database.js';
import { sqlFiles } from '../../libs/store/src/schema/package-files.js';
import { migrateSchema } from '../../libs/store/src/schema/migrator.js';
import { loadRelease } from '../../libs/store/src/schema/release.js';
import { emptyDatabase } from './database.js';

export const MIGRATIONS = loadRelease().migrations;
export const NEXT = `${String(MIGRATIONS.length + 1).padStart(3, '0')}_next`;

/** This release with other files in `db/`. Each is a text, a function of the old text, or null to delete it. */
export function releaseWith(changes, version?) {
  const files = sqlFiles();
  for (const [path, change] of Object.entries<any>(changes)) {
    const text = typeof change === 'function' ? change(files[path]) : change;
    expect(text).not.toBe(files[path]);
    if (text === null) delete files[path];
    else files[path] = text;
  }
  return loadRelease(files, version);
}

/** With one more migration, which this code can work with. */
export const releaseAfter = (sql) =>
  releaseWith({ [`migrations/${NEXT}.sql`]: `-- needs_version: ${MIGRATIONS.length}\n${sql}` });

export async function migrateTo(db, release, { schema = 'outbox', ...options }: any = {}) {
  const connection = new Database(db.url, 1);
  return migrateSchema(connection, schema, { release, ...options }).finally(() =>
    connection.close(),
  );
}

/** A database as a release left it. */
export async function releasedDatabase(db?, file = '0.1.0.sql.gz') {
  db ??= await emptyDatabase();
  const dump = readFileSync(new URL(`../releases/${file}`, import.meta.url));
  await (await db.session()).query(gunzipSync(dump).toString());
  return db;
}
