// `npm start`: a database if none is given, the API, the worker, and someone to call and to mail.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { migrate } from 'ferrybox/relay';
import { POSTGRES_URL, resolveSetting } from '#core/config';
import { describeError, printable } from '#core';
import { ensureDatabase, LocalPostgres } from './local-postgres.js';
import { startMailbox } from './mailbox.js';
import { startPartner } from './partner.js';
import { freePort, LOOPBACK } from './ports.js';
import { Service } from './service.js';
import {
  clearRunning,
  endOrphan,
  postgresHome,
  readRunning,
  subscriptionsKey,
  writeRunning,
} from './state.js';
import { welcome } from './welcome.js';

const interrupted = new AbortController();
for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, () => interrupted.abort());
// A closed terminal or pipe must not cut the clean-up short.
for (const stream of [process.stdout, process.stderr])
  stream.on('error', () => interrupted.abort());

/** Run last to first on the way out. */
const cleanUps: (() => unknown)[] = [];

async function portFrom(variable: string, standard: number): Promise<number> {
  const port = Number(process.env[variable] ?? standard);
  const remedy = `Choose another, as in: ${variable}=${standard + 100} npm start`;
  if (!Number.isInteger(port) || port < 1 || port > 65_535) {
    throw new Error(`${variable} must be a port from 1 to 65535. ${remedy}`);
  }
  return freePort(port).catch(() => {
    throw new Error(`Port ${port} is in use, or not open to this user. ${remedy}`);
  });
}

async function openDatabases(): Promise<{ databaseUrl: string; reportsUrl: string }> {
  const given = (env: string): string | undefined =>
    process.env[env] ? resolveSetting({ env }, POSTGRES_URL, ['npm start']) : undefined;

  let databaseUrl = given('DATABASE_URL');
  if (!databaseUrl) {
    const home = postgresHome();
    while (endOrphan(home)) await sleep(200);
    const server = new LocalPostgres(home);
    cleanUps.push(() => server.stop());
    await server.start();
    databaseUrl = await ensureDatabase(server.url, 'shop');
  }

  const name = `${decodeURIComponent(new URL(databaseUrl).pathname.slice(1))}_reports`;
  const reportsUrl =
    given('REPORTS_DATABASE_URL') ??
    (await ensureDatabase(databaseUrl, name).catch((cause: unknown) => {
      throw new Error(
        `Could not create the database ${name}. Check DATABASE_URL, or set REPORTS_DATABASE_URL`,
        { cause },
      );
    }));
  return { databaseUrl, reportsUrl };
}

async function openWebhook(): Promise<Record<string, string>> {
  if (process.env.WEBHOOK_URL) return {};
  const secret = `whsec_${randomBytes(32).toString('base64')}`;
  const partner = await startPartner(secret);
  cleanUps.push(() => partner.close());
  const { port } = partner.address() as AddressInfo;
  return { WEBHOOK_URL: `http://${LOOPBACK}:${port}/`, WEBHOOK_SECRET: secret };
}

async function openMail(): Promise<Record<string, string>> {
  if (process.env.SMTP_URL) return {};
  const mailbox = await startMailbox(({ to }) =>
    console.log(`mailbox: received a mail for ${printable(to)}`),
  );
  cleanUps.push(() => mailbox.close());
  return { SMTP_URL: mailbox.url };
}

async function run(signal: AbortSignal): Promise<void> {
  const stopped = once(signal, 'abort');
  const other = readRunning();
  if (other)
    throw new Error(
      `The shop is already running from this folder, as process ${other.pid}. Stop that first.`,
    );
  const [apiPort, workerPort] = [await portFrom('PORT', 3000), await portFrom('WORKER_PORT', 3001)];
  if (apiPort === workerPort)
    throw new Error(`PORT and WORKER_PORT are both ${apiPort}. Change one.`);

  cleanUps.push(clearRunning);
  writeRunning({ pid: process.pid, databaseUrl: '', reportsUrl: '' });
  const { databaseUrl, reportsUrl } = await openDatabases();
  writeRunning({ pid: process.pid, databaseUrl, reportsUrl });
  const subscribing = {
    SUBSCRIPTIONS_KEY: process.env.SUBSCRIPTIONS_KEY || subscriptionsKey(),
    SUBSCRIPTIONS_ON_LOCALHOST: 'true',
  };
  // The options read these as they are loaded.
  Object.assign(process.env, subscribing);
  const { default: outboxOptions } = await import('../../worker/src/outbox.options.js');
  await migrate({ ...outboxOptions, database: databaseUrl });
  signal.throwIfAborted();

  const env = {
    ...(await openWebhook()),
    ...(await openMail()),
    ...subscribing,
    DATABASE_URL: databaseUrl,
    REPORTS_DATABASE_URL: reportsUrl,
    CONSOLE_TOKEN: process.env.CONSOLE_TOKEN || randomBytes(16).toString('hex'),
    HOST: LOOPBACK,
    PORT: String(apiPort),
    WORKER_PORT: String(workerPort),
  };
  writeRunning({ pid: process.pid, databaseUrl, reportsUrl, env });
  const services = [new Service('worker', env), new Service('api', env)] as const;
  for (const service of services) cleanUps.push(() => service.stop());
  const [api, worker] = [`http://${LOOPBACK}:${apiPort}`, `http://${LOOPBACK}:${workerPort}`];
  await Promise.all([
    services[0].waitUntilReady(worker, signal),
    services[1].waitUntilReady(api, signal),
  ]);
  console.log(welcome(api, worker, process.env.CONSOLE_TOKEN ? undefined : env.CONSOLE_TOKEN));

  await Promise.race([stopped, ...services.map((service) => service.exited)]);
  const ended = services.find((service) => !service.running);
  if (ended) throw new Error(`The ${ended.name} ended, so the shop is stopping.`);
}

let code = 0;
try {
  await run(interrupted.signal);
} catch (error) {
  if (!interrupted.signal.aborted) {
    console.error(describeError(error));
    code = 1;
  }
}
for (const cleanUp of cleanUps.reverse()) await cleanUp();
process.exit(code);
