import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { defer } from './cleanup.js';
import { eventually } from './wait.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const built = (path) => join(ROOT, 'dist', path);
/** What a script outside this folder imports in place of `ferrybox`. */
export const PACKAGE_URL = pathToFileURL(built('libs/ferrybox/src/index.js')).href;
export const ZOD_URL = pathToFileURL(join(ROOT, 'node_modules/zod/index.js')).href;

export function folder(files = {}) {
  const path = mkdtempSync(join(tmpdir(), 'ferrybox-case-'));
  defer(() => rmSync(path, { recursive: true, force: true }));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(path, name)), { recursive: true });
    writeFileSync(
      join(path, name),
      typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content),
    );
  }
  return path;
}

/** Starts a program, which is killed after the test if it still runs. */
export function start(command, args, { env = {}, cwd = ROOT, ...options }: any = {}) {
  const child = spawn(command, args, {
    cwd,
    // Parsing a machine's extra certificates can double the time that Node takes to start.
    env: { ...process.env, NODE_EXTRA_CA_CERTS: undefined, ...env },
    stdio: ['ignore', 'pipe', 'pipe'],
    ...options,
  });
  const program = {
    pid: child.pid,
    stdin: child.stdin,
    stdout: '',
    stderr: '',
    running: () => child.exitCode === null && child.signalCode === null,
    kill: (signal) => child.kill(signal),
    exited: once(child, 'close').then(([code, signal]) => ({
      code,
      signal,
      stdout: program.stdout,
      stderr: program.stderr,
    })),
    printed: (text) => eventually(() => expect(program.stdout + program.stderr).toContain(text)),
  };
  child.stdout.setEncoding('utf8').on('data', (chunk) => (program.stdout += chunk));
  child.stderr.setEncoding('utf8').on('data', (chunk) => (program.stderr += chunk));
  defer(async () => {
    child.kill('SIGKILL');
    await program.exited;
  });
  return program;
}

export const node = (args, options?) => start(process.execPath, args, options);

export const cli = (args, options?) => node([built('apps/cli/src/main.js'), ...args], options);

/** `ferrybox relay` as a process. `config` is options, or the text of a module that exports them. */
export function spawnRelay(config, env = {}) {
  const name = typeof config === 'string' ? 'ferrybox.config.mjs' : 'ferrybox.config.json';
  return cli(['relay'], { cwd: folder({ [name]: config }), env });
}

/** Resolves once the relay has started, with the address of its health checks if it has one. */
export async function relayProcess(config, env = {}) {
  const relay = spawnRelay(config, env);
  await relay.printed('relay started');
  const { port } = JSON.parse(
    relay.stdout.split('\n').find((line) => line.includes('relay started')),
  );
  return Object.assign(relay, { origin: `http://127.0.0.1:${port}` });
}
