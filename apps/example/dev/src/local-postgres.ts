import { type ChildProcess, execFileSync, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import {
  chmodSync,
  chownSync,
  closeSync,
  existsSync,
  mkdtempSync,
  openSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { freePort, LOOPBACK } from './ports.js';
import { findBinaries } from './postgres-binaries.js';

const NOBODY = 65_534;
const START_TIMEOUT_MS = 60_000;

/** PostgreSQL refuses to run as root. */
export const SERVER_USER: { uid?: number; gid?: number } =
  process.getuid?.() === 0 ? { uid: NOBODY, gid: NOBODY } : {};

/** A real PostgreSQL server on loopback, as a child of this process. Its data stays in `home`. */
export class LocalPostgres {
  url = '';
  #port = 0;
  #server: ChildProcess | undefined;
  #scratch: string | undefined;

  constructor(
    private readonly home: string,
    private readonly settings: Readonly<Record<string, string>> = {},
    private readonly env: Readonly<Record<string, string>> = {},
  ) {}

  /** After a `stop()`, it comes back on the same port. */
  async start(): Promise<void> {
    const data = join(this.home, 'data');
    const major = existsSync(data)
      ? Number(readFileSync(join(data, 'PG_VERSION'), 'utf8'))
      : undefined;
    this.#scratch = mkdtempSync(join(tmpdir(), 'ferrybox-bin-'));
    chmodSync(this.#scratch, 0o755);
    const { directory } = findBinaries(this.#scratch, major);
    if (major === undefined) this.#initialize(directory, data);

    this.#port ||= await freePort();
    const password = readFileSync(join(this.home, 'password'), 'utf8');
    this.url = `postgres://postgres:${password}@${LOOPBACK}:${this.#port}/postgres`;
    const settings = {
      listen_addresses: LOOPBACK,
      port: this.#port,
      unix_socket_directories: '',
      ...this.settings,
    };
    const flags = Object.entries(settings).flatMap(([name, value]) => ['-c', `${name}=${value}`]);

    const log = openSync(join(this.home, 'log'), 'w');
    // In a process group of its own, so that Ctrl-C reaches its clients first.
    this.#server = spawn(join(directory, 'postgres'), ['-D', data, ...flags], {
      ...SERVER_USER,
      cwd: this.home,
      env: { ...process.env, ...this.env },
      detached: true,
      stdio: ['ignore', log, log],
    });
    closeSync(log);
    await this.#waitUntilReady(this.#server);
  }

  /** `crash` ends it with no checkpoint, so that the next start has to recover. */
  async stop(how: 'cleanly' | 'crash' = 'cleanly'): Promise<void> {
    const server = this.#server;
    this.#server = undefined;
    if (server?.exitCode === null && server.signalCode === null) {
      server.kill(how === 'crash' ? 'SIGQUIT' : 'SIGINT');
      await once(server, 'exit');
    }
    if (this.#scratch) rmSync(this.#scratch, { recursive: true, force: true });
  }

  #initialize(directory: string, data: string): void {
    const passwordFile = join(this.home, 'password');
    writeFileSync(passwordFile, randomBytes(16).toString('hex'), { mode: 0o600 });
    if (SERVER_USER.uid)
      for (const path of [this.home, passwordFile]) chownSync(path, NOBODY, NOBODY);

    // Renamed when complete, so that an interrupted first start leaves nothing half made.
    const draft = `${data}.new`;
    rmSync(draft, { recursive: true, force: true });
    execFileSync(
      join(directory, 'initdb'),
      [
        '-D',
        draft,
        '-U',
        'postgres',
        '-E',
        'UTF8',
        '--no-locale',
        '--no-sync',
        '-A',
        'scram-sha-256',
        '--pwfile',
        passwordFile,
      ],
      { ...SERVER_USER, cwd: this.home, stdio: 'pipe' },
    );
    renameSync(draft, data);
  }

  async #waitUntilReady(server: ChildProcess): Promise<void> {
    const giveUpAt = performance.now() + START_TIMEOUT_MS;
    while (server.exitCode === null && performance.now() < giveUpAt) {
      const client = new pg.Client({ connectionString: this.url, connectionTimeoutMillis: 2000 });
      try {
        await client.connect();
        await client.end();
        return;
      } catch {
        await sleep(50);
      }
    }
    await this.stop();
    throw new Error(
      `PostgreSQL did not start:\n${readFileSync(join(this.home, 'log'), 'utf8').slice(-2000)}`,
    );
  }
}

/** Creates the database `name` on the server of `serverUrl` unless it is there, and returns its URL. */
export async function ensureDatabase(serverUrl: string, name: string): Promise<string> {
  const client = new pg.Client({ connectionString: serverUrl, connectionTimeoutMillis: 5000 });
  await client.connect();
  try {
    const { rowCount } = await client.query('select from pg_database where datname = $1', [name]);
    if (rowCount === 0) await client.query(`create database ${pg.escapeIdentifier(name)}`);
  } finally {
    await client.end();
  }
  const url = new URL(serverUrl);
  url.pathname = `/${encodeURIComponent(name)}`;
  return url.href;
}
