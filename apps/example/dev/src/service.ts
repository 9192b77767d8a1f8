import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

const STOP_TIMEOUT_MS = 30_000;

/** One of the shop's built applications, as a child process. */
export class Service {
  readonly exited: Promise<unknown>;
  readonly #child: ChildProcess;

  constructor(
    readonly name: 'api' | 'worker',
    env: Record<string, string>,
  ) {
    const main = fileURLToPath(new URL(`../../${name}/src/main.js`, import.meta.url));
    const tether = new URL('tether.js', import.meta.url).href;
    // Detached, so that Ctrl-C reaches it once, from this process, and in the right order.
    this.#child = fork(main, {
      env: { ...process.env, ...env },
      execArgv: ['--import', tether],
      detached: true,
    });
    this.exited = once(this.#child, 'exit');
  }

  get running(): boolean {
    return this.#child.exitCode === null && this.#child.signalCode === null;
  }

  async waitUntilReady(origin: string, signal: AbortSignal): Promise<void> {
    while (this.running) {
      const response = await fetch(`${origin}/health/ready`, { signal }).catch(() => undefined);
      if (response?.ok) return;
      await sleep(100, undefined, { signal });
    }
    throw new Error(`The ${this.name} ended before it was ready. Its reason is above.`);
  }

  async stop(): Promise<void> {
    this.#child.kill('SIGTERM');
    const timer = setTimeout(() => this.#child.kill('SIGKILL'), STOP_TIMEOUT_MS);
    await this.exited;
    clearTimeout(timer);
  }
}
