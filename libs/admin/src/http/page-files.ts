// The build replaces this module with what its function returns. See scripts/embed-files.mjs.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { packageRoot } from '#core/package-root';

/** The text of each of the console's files, by its name. */
export function pageFiles(): Record<string, string> {
  const folder = join(packageRoot(), 'dist/apps/console');
  return Object.fromEntries(
    readdirSync(folder).map((name) => [name, readFileSync(join(folder, name), 'utf8')]),
  );
}
