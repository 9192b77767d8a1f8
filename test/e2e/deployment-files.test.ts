// What can be checked without a Docker engine or GitHub.
import { cpSync, readFileSync, symlinkSync } from 'node:fs';
import { basename, join } from 'node:path';
import { startMailbox } from '../../apps/example/dev/src/mailbox.js';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { binOf, LIBRARIES } from '../libraries/installed.js';
import { defer } from '../support/cleanup.js';
import { emptyDatabase } from '../support/database.js';
import { folder, ROOT, start } from '../support/processes.js';
import { describeWith, findProgram } from '../support/programs.js';
import { eventually, range } from '../support/wait.js';

const actionlint = findProgram('actionlint', 'actionlint');
const compose = findProgram('docker-compose', 'docker-compose');

describeWith({ actionlint, 'docker-compose': compose, ...LIBRARIES }, 'deployment files', () => {
  test.each([
    ['the workflow', actionlint, ['.github/workflows/ci.yml']],
    ['the Dockerfile', binOf('dockerfile-utils'), ['lint', 'Dockerfile']],
  ])('%s passes its linter', async (_, linter, args) => {
    expect(await start(linter, args).exited).toMatchObject({ code: 0, stdout: '' });
  });

  test("the compose file's services work together, with only what the image holds", async () => {
    const read = await start(compose, ['config', '--format', 'json'], {
      env: { CONSOLE_TOKEN: '' },
    }).exited;
    expect(read).toMatchObject({ code: 0, stderr: '' });
    const {
      migrate,
      api,
      worker,
      partner,
      'second-worker': second,
    } = JSON.parse(read.stdout).services;
    const published = ({ ports = [] }) =>
      ports.map((port) => `${port.host_ip}:${port.published}:${port.target}`);
    expect([api, worker, second].map(published)).toEqual([
      ['127.0.0.1:3000:3000'],
      ['127.0.0.1:3001:3001'],
      [],
    ]);

    const image = lastStage();
    const mails = [];
    const mailbox = await startMailbox(({ to }) => mails.push(to));
    defer(() => mailbox.close());
    const [PORT, first, other, hooks] = await Promise.all(range(4).map(() => freePort()));
    const here = {
      DATABASE_URL: (await emptyDatabase()).url,
      REPORTS_DATABASE_URL: (await emptyDatabase()).url,
      SMTP_URL: mailbox.url,
      WEBHOOK_URL: `http://127.0.0.1:${hooks}/partner`,
    };
    expect(Object.keys(worker.environment)).toEqual(expect.arrayContaining(Object.keys(here)));
    const run = ({ environment }, [program, ...args], WORKER_PORT = first) => {
      const env = { ...image.env, ...environment, ...here, HOST: '127.0.0.1', PORT, WORKER_PORT };
      const ports = {
        ':3000/': `:${PORT}/`,
        ':3001/': `:${WORKER_PORT}/`,
        '(8080)': `(${hooks}, '127.0.0.1')`,
      };
      const local = args.map((arg) => arg.replace(/:300[01]\/|\(8080\)/, (port) => ports[port]));
      return start(program, local, { cwd: image.cwd, env });
    };

    const receiver = run(partner, partner.command);
    expect(await run(migrate, migrate.command).exited).toMatchObject({ code: 0 });
    await Promise.all(
      [[api], [worker, first], [second, other]].map(async ([service, port]) => {
        const check = async () =>
          (await run(service, service.healthcheck.test.slice(1), port).exited).code;
        expect(await check()).toBe(1);
        run(service, service.command, port);
        // Each check is a process, so they begin once the port is open.
        await eventually(() => fetch(`http://127.0.0.1:${port ?? PORT}/health/live`), 60_000);
        await eventually(async () => expect(await check()).toBe(0));
      }),
    );

    async function post(path, body) {
      const request = {
        method: 'POST',
        headers: { 'content-type': 'application/json' },
        body: JSON.stringify(body),
      };
      const response = await fetch(`http://127.0.0.1:${PORT}${path}`, request);
      expect(response.status).toBe(201);
      return (await response.json()) as any;
    }
    const { id } = await post('/customers', { name: 'Ada', email: 'ada@example.com' });
    await post(`/customers/${id}/webhooks`, { url: `http://127.0.0.1:${hooks}/ada` });
    await post('/orders', { customerId: id, lines: [{ sku: 'tea', quantity: 2, unitPrice: 450 }] });
    await eventually(() => {
      expect(mails).toEqual(['ada@example.com']);
      expect(receiver.stdout).toMatch(/^\/partner .*order\.placed/m);
      expect(receiver.stdout).toMatch(/^\/ada .*order\.placed/m);
    });

    const token = worker.environment.CONSOLE_TOKEN;
    for (const file of ['compose.yaml', 'docs/operating/production.md'])
      expect(readFileSync(join(ROOT, file), 'utf8')).toContain(`:3001/console/#token=${token}`);
    const url = `http://127.0.0.1:${first}/console/`;
    const overview = (headers) => fetch(`${url}api/overview`, { headers });
    expect(await (await fetch(url)).text()).toContain('id="app"');
    expect((await overview({})).status).toBe(401);
    expect(await (await overview({ authorization: `Bearer ${token}` })).json()).toMatchObject({
      role: 'operator',
    });
  }, 120_000);
});

/** What the Dockerfile's last stage copies, links and sets, in a folder that stands for /app. */
function lastStage() {
  const cwd = folder();
  const bin = folder();
  const stage = readFileSync(join(ROOT, 'Dockerfile'), 'utf8')
    .split(/^FROM /m)
    .at(-1);
  const steps = (pattern) =>
    [...stage.matchAll(pattern)].map(([, text]) => text.replaceAll('/app/', `${cwd}/`));
  for (const name of steps(/^COPY --from=build \/app\/(\S+)/gm)) {
    if (name === 'node_modules') symlinkSync(join(ROOT, name), join(cwd, name));
    else cpSync(join(ROOT, name), join(cwd, name), { recursive: true });
  }
  for (const link of steps(/^RUN ln -s (.*)/gm)) {
    const [target, path] = link.split(' ');
    symlinkSync(target, join(bin, basename(path)));
  }
  const variables = steps(/^ENV (.*)/gm).flatMap((line) =>
    line.split(' ').map((one) => one.split('=')),
  );
  return { cwd, env: { ...Object.fromEntries(variables), PATH: `${bin}:${process.env.PATH}` } };
}
