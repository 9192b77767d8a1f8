// What can be checked without a Docker engine or GitHub.
import { readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { binOf, LIBRARIES } from '../libraries/installed.js';
import { emptyDatabase } from '../support/database.js';
import { folder, ROOT, start } from '../support/processes.js';
import { describeWith, findProgram } from '../support/programs.js';
import { eventually } from '../support/wait.js';

const actionlint = findProgram('actionlint', 'actionlint');
const compose = findProgram('docker-compose', 'docker-compose');

describeWith({ actionlint, 'docker-compose': compose, ...LIBRARIES }, 'deployment files', () => {
  test.each([
    ['the workflow', actionlint, ['.github/workflows/ci.yml']],
    ['the Dockerfile', binOf('dockerfile-utils'), ['lint', 'Dockerfile']],
  ])('%s passes its linter', async (_, linter, args) => {
    expect(await start(linter, args).exited).toMatchObject({ code: 0, stdout: '' });
  });

  test("the compose file's commands become healthy, with only what the image holds", async () => {
    const read = await start(compose, ['config', '--format', 'json']).exited;
    expect(read).toMatchObject({ code: 0, stderr: '' });
    const { migrate, api, worker } = JSON.parse(read.stdout).services;

    const cwd = folder({ 'package.json': readFileSync(join(ROOT, 'package.json')) });
    const copied = readFileSync(join(ROOT, 'Dockerfile'), 'utf8').matchAll(
      /^COPY --from=build \/app\/(\w+) /gm,
    );
    for (const [, name] of copied) symlinkSync(join(ROOT, name), join(cwd, name));
    const here = {
      DATABASE_URL: (await emptyDatabase()).url,
      REPORTS_DATABASE_URL: (await emptyDatabase()).url,
      SMTP_URL: 'smtp://127.0.0.1:1',
      WEBHOOK_URL: 'http://127.0.0.1:1/',
    };
    const ports = { PORT: await freePort(), WORKER_PORT: await freePort() };
    const run = ({ environment }, [program, ...args]) => {
      expect(Object.keys(environment)).toEqual(expect.arrayContaining(Object.keys(here)));
      const env = {
        ...environment,
        ...here,
        ...ports,
        NODE_OPTIONS: '--preserve-symlinks --preserve-symlinks-main',
      };
      const local = args.map((arg) =>
        arg.replace(':3000', `:${ports.PORT}`).replace(':3001', `:${ports.WORKER_PORT}`),
      );
      return start(program, local, { cwd, env });
    };

    expect(await run(migrate, migrate.command).exited).toMatchObject({ code: 0 });
    for (const service of [api, worker]) {
      const check = async () => (await run(service, service.healthcheck.test.slice(1)).exited).code;
      expect(await check()).toBe(1);
      run(service, service.command);
      await eventually(async () => expect(await check()).toBe(0));
    }
  });
});
