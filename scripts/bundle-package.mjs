// Joins the compiled modules into a few, with the part of Kysely that they use. Node spends more
// on finding and linking hundreds of files than on running them, so this halves a command's start.
import { readdirSync, readFileSync, rmSync, writeFileSync, mkdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { build } from 'esbuild';

const { bin, exports, imports, dependencies, peerDependencies } = JSON.parse(
  readFileSync('package.json', 'utf8'),
);
const entries = Object.values({ ...exports, ...imports }).flatMap((entry) => entry.default ?? []);

const { outputFiles } = await build({
  entryPoints: [...new Set(entries), bin.ferrybox],
  outbase: 'dist',
  outdir: 'dist',
  chunkNames: 'libs/chunks/[name]-[hash]',
  external: Object.keys({ ...dependencies, ...peerDependencies }).filter(
    (name) => name !== 'kysely',
  ),
  bundle: true,
  splitting: true,
  // Errors are known by the names of their classes.
  keepNames: true,
  platform: 'node',
  format: 'esm',
  write: false,
  allowOverwrite: true,
  logLevel: 'warning',
});

for (const folder of ['dist/libs', 'dist/apps/cli'])
  for (const file of readdirSync(folder, { recursive: true }))
    if (file.endsWith('.js')) rmSync(join(folder, file));

const notice = `/*! Includes Kysely.\n${readFileSync('node_modules/kysely/LICENSE', 'utf8')}*/\n`;
for (const { path, text } of outputFiles) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text.includes('node_modules/kysely/') ? text + notice : text);
}
