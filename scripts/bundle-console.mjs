import { readFileSync } from 'node:fs';
import { build } from 'esbuild';

await build({
  entryPoints: {
    index: 'apps/console/src/index.html',
    app: 'apps/console/src/main.tsx',
  },
  outdir: 'dist/apps/console',
  bundle: true,
  minify: true,
  format: 'esm',
  target: 'es2023',
  loader: { '.html': 'copy' },
  banner: { js: `/*! Includes Preact.\n${readFileSync('node_modules/preact/LICENSE', 'utf8')}*/` },
  logLevel: 'warning',
});
