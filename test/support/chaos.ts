import { defer } from './cleanup.js';
import { node } from './processes.js';

/** Runs the chaos run as a process, and returns its report. */
export async function chaos(flags) {
  const run = node([
    'node_modules/jiti/lib/jiti-cli.mjs',
    'test/chaos/main.ts',
    '--json',
    ...flags.split(' '),
  ]);
  // It has servers and relays of its own to stop.
  defer(() => (run.kill('SIGTERM'), run.exited));
  const { code, stdout, stderr } = await run.exited;
  if (stdout === '') throw new Error(stderr);
  return { code, stderr, report: JSON.parse(stdout) };
}
