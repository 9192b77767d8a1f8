import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

/**
 * Ferrybox's own folder. A bundled application has none, so only the modules that
 * `scripts/embed-files.mjs` replaces with their results may use this.
 */
export function packageRoot(): string {
  let root = dirname(fileURLToPath(import.meta.url));
  while (!existsSync(join(root, 'db', 'grants.sql')) && root !== dirname(root))
    root = dirname(root);
  return root;
}
