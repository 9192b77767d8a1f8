import { checkSchemaName, DEFAULT_SCHEMA, FerryboxError } from '#core';
import { parseDefinitions } from './definitions.js';
import { loadRelease, type Migration, type Release } from './release.js';

/**
 * Returns the SQL that `migrate` would run, for use in your own migration tool. The SQL skips what the
 * schema already has. `after` leaves out the migrations up to that version.
 */
export function migrationSql(options: { schema?: string; after?: number } = {}): string {
  const { after = 0 } = options;
  const schema = checkSchemaName(options.schema ?? DEFAULT_SCHEMA);
  const release = loadRelease();
  const known = release.migrations.length;
  if (!Number.isInteger(after) || after < 0 || after > known) {
    throw new FerryboxError(
      'invalid_config',
      `after must be a version from 0 to ${known}, the newest that this Ferrybox knows.`,
    );
  }
  return upgradeSql(release, schema, after);
}

/** Fills in `db/migrator/run.sql`. */
export function upgradeSql(release: Release, schema: string, after: number): string {
  const known = release.migrations.length;
  const values: Record<string, string | number> = {
    known,
    after,
    checksum: `'${release.checksum}'`,
    release: `'{${release.rank.join(', ')}}'`,
    tools: quote(release.tools),
    migrations: [
      ...release.migrations.slice(after).map(migrationRow),
      `(${known + 1}, null, null, null::integer, null)`,
    ].join(',\n'),
    definitions: parseDefinitions(release.definitions)
      .map(({ kind, name, sql }) => `('${kind}', '${name}', ${quote(sql)})`)
      .join(',\n'),
  };
  return release.run
    .replace(/@(\w+)@/g, (placeholder, name: string) => String(values[name] ?? placeholder))
    .replaceAll('@schema@', `"${schema}"`);
}

function migrationRow({ version, name, checksum, sql }: Migration): string {
  const needsVersion = /^-- needs_version: (\d+)$/m.exec(sql)?.[1] ?? version;
  return `(${version}, '${name}', '${checksum}', ${needsVersion}, ${quote(`\n${sql}`)})`;
}

function quote(sql: string): string {
  return `$ferrybox_sql$${sql}\n$ferrybox_sql$`;
}
