import { spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  realpathSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join, resolve } from 'node:path';
import { SERVER_USER } from './local-postgres.js';

/** What `npm start` keeps between runs. Delete it to start afresh. */
const STATE = resolve(process.env.FERRYBOX_DEV_DIR ?? '.ferrybox');
const RUNNING = join(STATE, 'running.json');

export interface Running {
  readonly pid: number;
  readonly databaseUrl: string;
  readonly reportsUrl: string;
  /** What the shop's processes were given, once they have been started. */
  readonly env?: Readonly<Record<string, string | undefined>>;
}

export const NOT_RUNNING = 'The shop is not running. Run "npm start" in another terminal first.';

/** The folder of the local server. */
export function postgresHome(): string {
  const home = join(STATE, 'postgres');
  if (existsSync(home)) return realpathSync(home);
  mkdirSync(STATE, { recursive: true });
  rmSync(home, { force: true });

  // Under root the server runs as another user, who may be unable to enter a folder such as /root.
  const canEnter = spawnSync('test', ['-x', STATE], SERVER_USER).status === 0;
  if (canEnter) mkdirSync(home);
  else symlinkSync(mkdtempSync('/var/tmp/ferrybox-'), home);
  return realpathSync(home);
}

/** Ends a server that a killed `npm start` left on this folder. Returns whether it is still ending. */
export function endOrphan(home: string): boolean {
  const file = join(home, 'data/postmaster.pid');
  if (!existsSync(file)) return false;
  const pid = parseInt(readFileSync(file, 'utf8'), 10);
  // The id may since have gone to another process, so its command line has to name this folder.
  if (!commandOf(pid).includes(join(home, 'data'))) return false;
  process.kill(pid, 'SIGINT');
  return true;
}

/** It is kept, as the customers' webhooks in the database are encrypted with it. */
export function subscriptionsKey(): string {
  const file = join(STATE, 'subscriptions.key');
  mkdirSync(STATE, { recursive: true });
  if (!existsSync(file)) writeFileSync(file, randomBytes(32).toString('hex'), { mode: 0o600 });
  return readFileSync(file, 'utf8');
}

export function writeRunning(running: Running): void {
  mkdirSync(STATE, { recursive: true });
  writeFileSync(RUNNING, JSON.stringify(running), { mode: 0o600 });
}

export function clearRunning(): void {
  rmSync(RUNNING, { force: true });
}

/** The `npm start` that is using this folder, if there is one. */
export function readRunning(): Running | undefined {
  if (!existsSync(RUNNING)) return undefined;
  const running = JSON.parse(readFileSync(RUNNING, 'utf8')) as Running;
  return commandOf(running.pid).includes('start.js') ? running : undefined;
}

function commandOf(pid: number): string {
  const file = `/proc/${pid}/cmdline`;
  if (existsSync('/proc/self')) return existsSync(file) ? readFileSync(file, 'utf8') : '';
  return spawnSync('ps', ['-ww', '-o', 'command=', '-p', String(pid)], { encoding: 'utf8' }).stdout;
}
