import type { Logger } from './logger.js';

const QUIET_MS = 10_000;

/** Logs one kind of problem when it starts, now and then while it lasts, and when it ends. */
export class Trouble {
  #loggedAt = -Infinity;
  #unlogged = 0;
  #announced = false;

  constructor(
    private readonly logger: Logger,
    private readonly level: 'warn' | 'error',
    private readonly message: string,
    private readonly fields: Record<string, unknown> = {},
  ) {}

  report(fields: Record<string, unknown>): void {
    this.#unlogged++;
    if (performance.now() - this.#loggedAt < QUIET_MS) return;
    this.logger[this.level]({ ...this.fields, ...fields, times: this.#unlogged }, this.message);
    this.#loggedAt = performance.now();
    this.#unlogged = 0;
    this.#announced = true;
  }

  end(message: string): void {
    if (this.#announced) this.logger.info(this.fields, message);
    this.#announced = false;
  }
}
