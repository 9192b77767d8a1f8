// Follows the README and docs/reference/testing.md in applications that Nest's own command has made.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { emptyDatabase } from '../support/database.js';
import { blocksOf } from '../support/docs.js';
import { folder, ROOT, start } from '../support/processes.js';
import { describeWith } from '../support/programs.js';
import { eventually } from '../support/wait.js';
import { install, NEEDS, NODES, PATIENCE_MS, run, tarball } from './support.js';

const NEW = 'new app --skip-install --skip-git --strict -p npm';
const NOT_USED = /lint|prettier|globals|coverage|mau/;
// An application may have these already, and they must not stand in the way of the install.
const OLD_CLIENTS = ['redis@4', 'amqplib@0.10'];

function edit(cwd, file, change) {
  const before = readFileSync(join(cwd, file), 'utf8');
  expect(change(before)).not.toBe(before);
  writeFileSync(join(cwd, file), change(before));
}

async function application(command, extension, ...packages) {
  const home = folder();
  await run(`node '${ROOT}'/${command}`, home);
  const cwd = join(home, 'app');
  edit(cwd, 'package.json', (text) => {
    const { devDependencies, ...rest } = JSON.parse(text);
    const used = Object.entries(devDependencies).filter(([name]) => !NOT_USED.test(name));
    return JSON.stringify({ ...rest, devDependencies: Object.fromEntries(used) });
  });
  await install(cwd, await tarball(), 'pg', 'zod@4', ...packages);

  for (const { file, code } of ['README.md', 'docs/reference/testing.md'].flatMap(blocksOf)) {
    if (file) writeFileSync(join(cwd, file), code.replace(/(from '\.[^']*)/g, `$1${extension}`));
  }
  edit(
    cwd,
    'src/app.module.ts',
    (text) =>
      `import { OrdersModule } from './orders${extension}';\n` +
      text.replace('imports: []', 'imports: [OrdersModule]'),
  );
  edit(cwd, 'src/main.ts', (text) => text.replace('?? 3000', "?? 3000, '127.0.0.1'"));
  return cwd;
}

async function followTheDocs(cwd) {
  const shell = blocksOf('README.md').filter(({ code }) => code.includes('npx ferrybox'));
  const [init, migrate, relay, order, look] = shell.flatMap(({ code }) => code.trim().split('\n'));
  await run(`npm run build && ${init}`, cwd);

  for (const node of NODES) {
    const [db, port] = [await emptyDatabase(), await freePort()];
    const env = { ...node, DATABASE_URL: db.url, PORT: String(port) };
    await run(migrate, cwd, env);
    // Not through npx, which would keep the signal from it.
    const programs = ['node dist/main', relay.replace('npx ', 'node_modules/.bin/')].map(
      (command) => start('sh', ['-c', `exec ${command}`], { cwd, env }),
    );
    await eventually(() => fetch(`http://127.0.0.1:${port}`));
    await run(order.replace(':3000', `:${port}`), cwd, env);
    await db.drained();
    expect(await run(look, cwd, env)).toMatch(/order\.placed[^]*audit.*delivered/);
    expect(await db.rows('select key, payload from ferrybox_log')).toEqual([
      { key: 'order/42', payload: { orderId: '42', total: 900 } },
    ]);
    for (const program of programs) program.kill('SIGTERM');
    expect(await Promise.all(programs.map(({ exited }) => exited))).toMatchObject([
      { stderr: '' },
      { stderr: '', code: 0 },
    ]);

    const tests = {
      ...node,
      DATABASE_URL: (await emptyDatabase()).url,
      NO_COLOR: '1',
      FORCE_COLOR: '0',
    };
    expect(await run('npm test -- receipts', cwd, tests)).toMatch(/Tests:? +2 passed/);
    expect(await run('npm run test:e2e -- orders', cwd, tests)).toMatch(/Tests:? +1 passed/);
  }
  await run('rm test/app.e2e-spec.ts && npx tsc --noEmit --incremental false', cwd);
}

describeWith(NEEDS, 'the package delivers its first event, on Node 20 and 24, in', () => {
  test(
    'a stock Nest 11 application: CommonJS and Jest',
    async () => {
      const cwd = await application(
        `test/libraries/node_modules/nest-cli-11/bin/nest.js ${NEW}`,
        '',
        ...OLD_CLIENTS,
      );
      await followTheDocs(cwd);
      // As in projects that were made before Nest 11.
      await run(
        'npx tsc --noEmit --incremental false --module commonjs --moduleResolution node10 --resolvePackageJsonExports false',
        cwd,
      );
    },
    PATIENCE_MS,
  );

  test(
    'a Nest 12 application: ES modules, Fastify and Vitest',
    async () => {
      const command = `node_modules/@nestjs/cli/bin/nest.js ${NEW} --type esm --no-observe --skip-skills`;
      const cwd = await application(command, '.js', '@nestjs/platform-fastify@12');
      edit(
        cwd,
        'src/main.ts',
        (text) =>
          `import { FastifyAdapter } from '@nestjs/platform-fastify';\n` +
          text.replace('(AppModule)', '(AppModule, new FastifyAdapter())'),
      );
      await followTheDocs(cwd);
    },
    PATIENCE_MS,
  );
});
