// The build replaces this module with what its functions return. See scripts/embed-files.mjs.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { packageRoot } from '#core/package-root';

/** The text of each SQL file, by its path in `db/`, in the order of the paths. */
export function sqlFiles(): Record<string, string> {
  const folder = join(packageRoot(), 'db');
  return Object.fromEntries(
    readdirSync(folder, { recursive: true, encoding: 'utf8' })
      .filter((path) => path.endsWith('.sql'))
      .map((path) => path.replaceAll('\\', '/'))
      .sort()
      // Git may check the files out with CRLF, which is no edit.
      .map((path) => [path, readFileSync(join(folder, path), 'utf8').replaceAll('\r\n', '\n')]),
  );
}

export function packageVersion(): string {
  const text = readFileSync(join(packageRoot(), 'package.json'), 'utf8');
  return (JSON.parse(text) as { version: string }).version;
}
