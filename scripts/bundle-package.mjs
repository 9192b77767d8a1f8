// Joins the compiled modules into a few, with the part of Kysely that they use. Node spends more
// on finding and linking hundreds of files than on running them, so this halves a command's start.
import { readdirSync, readFileSync, rmSync, writeFileSync, mkdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { build } from 'esbuild';
import ts from 'typescript';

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

const PURE = '/* @__PURE__ */ ';

/**
 * `keepNames` also renames each function whenever it is made, which takes 25 times as long as making it and adds
 * 270 bytes to it. Without that call, a function has the name of its declaration or variable anyway.
 */
function withoutNamingFunctions(text) {
  const cuts = [];
  (function visit(node) {
    if (ts.isCallExpression(node) && node.expression.text === '__name') {
      const [target, name] = node.arguments;
      const start = node.expression.end - '__name'.length;
      if (ts.isArrowFunction(target) || ts.isFunctionExpression(target))
        cuts.push(
          [text.endsWith(PURE, start) ? start - PURE.length : start, node.expression.end],
          [target.end, name.end],
        );
      else if (target.text === name.text) cuts.push([start, node.end]);
    }
    ts.forEachChild(node, visit);
  })(ts.createSourceFile('chunk.js', text, ts.ScriptTarget.Latest));
  cuts.sort(([a], [b]) => a - b);
  return [...cuts, []].map(([from], at) => text.slice(cuts[at - 1]?.[1], from)).join('');
}

for (const folder of ['dist/libs', 'dist/apps/cli'])
  for (const file of readdirSync(folder, { recursive: true }))
    if (file.endsWith('.js')) rmSync(join(folder, file));

const notice = `/*! Includes Kysely.\n${readFileSync('node_modules/kysely/LICENSE', 'utf8')}*/\n`;
for (const { path, text: bundled } of outputFiles) {
  const text = withoutNamingFunctions(bundled);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text.includes('node_modules/kysely/') ? text + notice : text);
}
