// A CommonJS copy of the libraries, for Jest and for TypeScript's older module resolution.
// Node itself never loads it: by the condition "module-sync", require() gets the ES modules.
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join, relative, sep } from 'node:path';
import { transform } from 'esbuild';

const FROM = 'dist/libs';
const TO = 'dist/cjs/libs';
const { imports } = JSON.parse(readFileSync('package.json', 'utf8'));

/** That resolution does not know the "imports" of package.json. */
function withRelativeImports(file, code) {
  return code.replace(/(from |import\()(['"])(#[\w/-]+)\2/g, (_, before, quote, name) => {
    const target = relative(join(FROM, dirname(file)), imports[name].default).replaceAll(sep, '/');
    return `${before}${quote}${target.startsWith('.') ? '' : './'}${target}${quote}`;
  });
}

async function toCommonJs(code) {
  const url = code.includes('import.meta.url')
    ? "const __url = require('node:url').pathToFileURL(__filename).href;"
    : '';
  const result = await transform(code, {
    format: 'cjs',
    platform: 'node',
    supported: { 'dynamic-import': false },
    define: { 'import.meta.url': '__url' },
    banner: `'use strict';${url}`,
  });
  return result.code;
}

const files = readdirSync(FROM, { recursive: true }).filter((file) => /\.(js|d\.ts)$/.test(file));
await Promise.all(
  files.map(async (file) => {
    const code = withRelativeImports(file, readFileSync(join(FROM, file), 'utf8'));
    mkdirSync(dirname(join(TO, file)), { recursive: true });
    writeFileSync(join(TO, file), file.endsWith('.js') ? await toCommonJs(code) : code);
  }),
);
writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');
