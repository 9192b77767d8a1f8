import { createHash } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { FerryboxError } from '../errors.js';
import { packageRoot } from '../package-root.js';
import { checkSchemaName, DEFAULT_SCHEMA } from './name.js';

export interface Migration {
  readonly version: number;
  readonly name: string;
  readonly checksum: string;
  readonly sql: string;
}

/** The numbered files of `db/`, in order. */
export function loadMigrations(): Migration[] {
  const root = packageRoot();
  return readdirSync(join(root, 'db'))
    .filter((file) => /^\d{3}_\w+\.sql$/.test(file))
    .sort()
    .map((file) => {
      // Git may check the files out with CRLF, which is no edit.
      const sql = readFileSync(join(root, 'db', file), 'utf8').replaceAll('\r\n', '\n');
      const checksum = createHash('sha256').update(sql).digest('hex');
      return { version: parseInt(file, 10), name: file.slice(0, -4), checksum, sql };
    });
}

export function historyTableSql(schema: string): string {
  const blueprint = readFileSync(join(packageRoot(), 'db', 'blueprint.sql'), 'utf8');
  return `create table "${schema}".migrations (
  version integer primary key,
  name text not null,
  checksum text not null,
  -- Code must know the migrations up to this one to work with the schema that results.
  needs_version integer not null,
  applied_at timestamptz not null default now()
);
${blueprint.replaceAll('@schema@', `"${schema}"`)}`;
}

/** One migration, with the statement that records it. */
export function applySql({ version, name, checksum, sql }: Migration, schema: string): string {
  const needsVersion = /^-- needs_version: (\d+)$/m.exec(sql)?.[1] ?? version;
  return `-- ${name}
update "${schema}".blueprint set before = "${schema}".shape() where before is null;
${sql.replaceAll('@schema@', `"${schema}"`)}
insert into "${schema}".migrations values (${version}, '${name}', '${checksum}', ${needsVersion});
`;
}

/** Follows the last migration of a run. */
export function finishSql(schema: string): string {
  return `select "${schema}".update_blueprint();\n`;
}

/** The SQL that `migrate` would run, for a migration tool of your own. Run it in one transaction. */
export function migrationSql(options: { schema?: string; after?: number } = {}): string {
  const { after = 0 } = options;
  const schema = checkSchemaName(options.schema ?? DEFAULT_SCHEMA);
  const migrations = loadMigrations();
  if (!Number.isInteger(after) || after < 0 || after > migrations.length) {
    throw new FerryboxError(
      'invalid_config',
      `after must be a version from 0 to ${migrations.length}, the newest that this Ferrybox knows.`,
    );
  }
  const start = [`create schema if not exists "${schema}";\n`, historyTableSql(schema)];
  const steps = migrations
    .filter(({ version }) => version > after)
    .map((migration) => applySql(migration, schema));
  return [
    ...(after === 0 ? start : []),
    ...steps,
    ...(steps.length > 0 ? [finishSql(schema)] : []),
  ].join('\n');
}
