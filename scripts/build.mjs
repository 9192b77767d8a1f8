// Builds if a source has changed. npm runs it after an install in this folder, which is also how it
// builds a git URL. The hook is `preprepare`, because npm 11 asks those who install the tarball to
// approve a `prepare` script, although it never runs one there.
import { chmodSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { changedAt, run } from './tools.mjs';

const sources = ['apps', 'db', 'libs', 'scripts']
  .flatMap((root) => readdirSync(root, { recursive: true }).map((path) => join(root, path)))
  .filter((path) => !path.endsWith('.test.ts'))
  .concat('package.json', 'package-lock.json', 'tsconfig.json', 'tsconfig.build.json');
const builtAt = changedAt('dist/.built');

if (process.argv.includes('--force') || sources.some((path) => changedAt(path) > builtAt)) {
  console.error('Building...');
  rmSync('dist', { recursive: true, force: true });
  // Checking the types would nearly double the time, and `npm run typecheck` does it.
  run(process.execPath, [
    'node_modules/typescript/bin/tsc',
    '-p',
    'tsconfig.build.json',
    '--noCheck',
  ]);
  run(process.execPath, ['scripts/bundle-console.mjs']);
  run(process.execPath, ['scripts/embed-files.mjs']);
  run(process.execPath, ['scripts/build-commonjs.mjs']);
  run(process.execPath, ['scripts/bundle-package.mjs']);
  chmodSync('dist/apps/cli/src/main.js', 0o755);
  writeFileSync('dist/.built', '');
}
