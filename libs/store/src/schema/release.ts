import { createHash } from 'node:crypto';
import { packageVersion, sqlFiles } from './package-files.js';

export interface Migration {
  readonly version: number;
  readonly name: string;
  readonly checksum: string;
  readonly sql: string;
}

/** The schema as one version of the package has it. */
export interface Release {
  /** The package's version, as numbers that sort as the versions do. */
  readonly rank: readonly number[];
  readonly migrations: readonly Migration[];
  /** The text of the files that define the functions, views, triggers and grants. */
  readonly definitions: readonly string[];
  /** The migrator's own SQL. */
  readonly tools: string;
  readonly run: string;
  /** Of all that is applied again when it changes. */
  readonly checksum: string;
}

export function loadRelease(files = sqlFiles(), version = packageVersion()): Release {
  const under = (start: string): [string, string][] =>
    Object.entries(files).filter(([path]) => path.startsWith(start));
  const textOf = (...starts: string[]): string[] => starts.flatMap(under).map(([, sql]) => sql);
  const definitions = textOf('functions/', 'grants.sql');
  return {
    rank: rankOf(version),
    migrations: under('migrations/').map(([path, sql]) => {
      const name = path.slice('migrations/'.length, -'.sql'.length);
      return { version: parseInt(name, 10), name, checksum: sha256(sql), sql };
    }),
    definitions,
    tools: textOf('migrator/blueprint.sql', 'migrator/tools.sql').join('\n'),
    run: textOf('migrator/run.sql').join(''),
    checksum: sha256([...textOf('migrator/blueprint.sql'), ...definitions].join('\n')),
  };
}

/** 1.2.0-rc.3 comes before 1.2.0. */
function rankOf(version: string): number[] {
  const [main = '', ...pre] = version.replace(/\+.*/, '').split('-');
  const rest = pre.length > 0 ? [0, ...(pre.join().match(/\d{1,9}/g) ?? [])] : [1];
  return [...main.split('.'), ...rest].map(Number);
}

function sha256(text: string): string {
  return createHash('sha256').update(text).digest('hex');
}
