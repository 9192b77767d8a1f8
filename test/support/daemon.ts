import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, rmSync, statfsSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { sleep } from './wait.js';

const START_TIMEOUT_MS = 90_000;

// Kills the server's process group once this process is gone, however that happened.
const TETHER =
  'exec 3<&0; (trap "" HUP; cat <&3 >/dev/null; kill -9 0) >/dev/null 2>&1 & exec "$@" </dev/null';

export const serverFolder = (name, parent = tmpdir()) =>
  mkdtempSync(join(parent, `ferrybox-${name}-`));

/** For a server that spends its time on syncing small files. What it wrote there still outlives a kill. */
export function folderInMemory(name) {
  const { bavail = 0, bsize = 0 } = existsSync('/dev/shm') ? statfsSync('/dev/shm') : {};
  return serverFolder(name, bavail * bsize > 2 ** 31 ? '/dev/shm' : undefined);
}

/**
 * A server that outlives one test, and can be killed and started again on the same data. `ready`
 * rejects until it answers. `remove()` also deletes `home`.
 */
export async function startDaemon({ command, args, env = {}, home, ready }) {
  let child;
  let output = '';
  const running = () => child?.exitCode === null && child.signalCode === null;

  const daemon = {
    async start() {
      if (running()) return;
      child = spawn('sh', ['-c', TETHER, 'sh', command, ...args], {
        cwd: home,
        env: { ...process.env, ...env },
        detached: true,
      });
      for (const stream of [child.stdout, child.stderr])
        stream.on('data', (chunk) => (output = (output + chunk).slice(-4000)));

      for (const giveUpAt = performance.now() + START_TIMEOUT_MS; ; await sleep(100)) {
        try {
          return void (await ready());
        } catch (cause) {
          if (running() && performance.now() < giveUpAt) continue;
          await daemon.stop();
          throw new Error(`${command} did not start:\n${output}`, { cause });
        }
      }
    },
    signal: (name) => process.kill(-child.pid, name),
    async stop() {
      if (!running()) return;
      daemon.signal('SIGKILL');
      await once(child, 'exit');
    },
    async remove() {
      await daemon.stop();
      rmSync(home, { recursive: true, force: true, maxRetries: 3 });
    },
    output: () => output,
  };
  await daemon.start();
  return daemon;
}
