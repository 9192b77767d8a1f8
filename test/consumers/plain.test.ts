import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { binOf } from '../libraries/installed.js';
import { emptyDatabase } from '../support/database.js';
import { blocksOf } from '../support/docs.js';
import { folder, ROOT } from '../support/processes.js';
import { describeWith } from '../support/programs.js';
import { install, NEEDS, NODES, PATIENCE_MS, run, tarball } from './support.js';

const SCRIPT = blocksOf('docs/operating/relay.md').find(({ language }) => language === 'js').code;

const ONE_COPY = `
  (async () => {
    for (const entry of ['', '/relay', '/admin', '/inbox', '/live', '/migration', '/testing', '/sinks/webhook']) {
      const [required, imported] = [require('ferrybox' + entry), await import('ferrybox' + entry)];
      require('node:assert').deepStrictEqual({ ...required }, { ...imported });
    }
    console.log('one copy');
  })();`;

/** The working tree as a repository, so that what is not committed yet is tested too. */
async function gitUrl() {
  const home = folder();
  await run(
    `git ls-files -coz --exclude-standard | tar -c --null --ignore-failed-read -T - | tar -xC '${home}'`,
    ROOT,
  );
  await run(
    'git init -q && git add -A && git -c user.name=test -c user.email=test@localhost commit -qm test',
    home,
  );
  return `git+file://${home}`;
}

async function project(source) {
  const cwd = folder({ 'package.json': { private: true }, 'first.mjs': SCRIPT });
  writeFileSync(join(cwd, 'one-copy.cjs'), ONE_COPY);
  expect(await install(cwd, source, 'pg', 'zod@4')).not.toMatch(/install-scripts +ferrybox/);
  expect(existsSync(join(cwd, 'node_modules/@nestjs'))).toBe(false);
  for (const node of NODES) {
    const env = { ...node, DATABASE_URL: (await emptyDatabase()).url };
    expect(await run('node first.mjs', cwd, env)).toBe('Order 42 came to 900\n');
    expect(await run('node one-copy.cjs', cwd, env)).toBe('one copy\n');
  }
  return join(cwd, 'node_modules/ferrybox');
}

describeWith(NEEDS, 'the package', () => {
  test(
    'runs without Nest on Node 20 and 24, and is the same from a tarball and from a git URL',
    async () => {
      expect(await run('node --version', ROOT, NODES[1])).toMatch(/^v24\./);
      const [packed, cloned] = [await project(await tarball()), await project(await gitUrl())];
      await run(`diff -r '${packed}' '${cloned}'`, ROOT);
    },
    PATIENCE_MS,
  );

  test(
    'holds no tests, example or development server, and passes publint and are-the-types-wrong',
    async () => {
      const file = await tarball();
      const paths = (await run(`tar -tf '${file}'`, ROOT)).trim().split('\n');
      const allowed =
        /^package\/(package\.json|README\.md|CHANGELOG\.md|LICENSE|(db|docs|dist\/(libs|cjs|apps\/(cli|console)))\/.*)$/;
      expect(paths.filter((path) => !allowed.test(path) || path.includes('.test.'))).toEqual([]);
      expect(paths).toContain('package/dist/apps/console/app.js');

      await run(`'${binOf('publint')}' run --strict '${file}'`, ROOT);
      await run(`'${binOf('attw')}' --no-definitely-typed '${file}'`, ROOT);
    },
    PATIENCE_MS,
  );
});
