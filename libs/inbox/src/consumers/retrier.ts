import { describeError, pause } from '#core';
import { outageMs, retryMs } from './backoff.js';
import { type Label, unpack } from './letter.js';
import type { ConsumerSettings } from './options.js';
import type { Failure, Parked } from './parked.js';
import type { Turns } from './turns.js';

const POLL_MS = 1000;
const LINES_PER_POLL = 100;
// Then the line gives up its turn, so that a long one does not keep others waiting.
const MESSAGES_PER_TURN = 100;

/** Hands parked messages to the inbox when they are due, each line from its first. Every replica has one. */
export class Retrier {
  readonly #busy = new Map<string, Promise<void>>();

  constructor(
    private readonly settings: ConsumerSettings,
    private readonly parked: Parked,
    private readonly turns: Turns,
    private readonly signal: AbortSignal,
  ) {}

  async run(): Promise<void> {
    while (!this.signal.aborted) {
      const began = performance.now();
      // If the database is away, the next message that comes says so.
      const lines = await this.parked.due(LINES_PER_POLL).catch(() => []);
      const tookMs = performance.now() - began;
      const started = lines
        .filter((line) => !this.#busy.has(line))
        .map((line) => this.#start(line));
      // The poll reads every parked row, so it takes longer breaks when there are very many.
      const breakMs =
        Math.min(POLL_MS, this.settings.backoff.initialMs) + Math.min(tookMs, 500) * 10;
      const rest = pause(breakMs, this.signal);
      await (started.length > 0 ? Promise.race([Promise.all(started), rest]) : rest);
    }
    await Promise.all(this.#busy.values());
  }

  failureOf(error: unknown, attempts: number): Failure {
    const { backoff } = this.settings;
    return { error: describeError(error), retryMs: retryMs(error, attempts, backoff) };
  }

  log({ id, type, key }: Label, { error, retryMs: wait }: Failure): void {
    const { inbox, logger } = this.settings;
    const { consumer, table } = inbox.home;
    const fields = { consumer, id, type, key, error };
    if (wait === null) {
      logger.error(
        fields,
        `A message was refused. It and the later ones of its key wait in ${table}_parked until you retry or delete it`,
      );
    } else {
      logger.warn(
        { ...fields, retryInMs: Math.round(wait) },
        `A message failed. It and the later ones of its key wait in ${table}_parked, and it will be tried again`,
      );
    }
  }

  #start(line: string): Promise<void> {
    const { inbox, logger } = this.settings;
    const work = this.turns
      .run(`parked ${line}`, () => this.#workOff(line))
      .catch(async (error: unknown) => {
        const fields = { consumer: inbox.home.consumer, error: describeError(error) };
        logger.warn(fields, 'Could not retry a parked message. It stays parked');
        // The row is still due, as on a database that can be read and not written.
        await pause(outageMs(error, Infinity), this.signal);
      })
      .finally(() => this.#busy.delete(line));
    this.#busy.set(line, work);
    return work;
  }

  async #workOff(line: string): Promise<void> {
    const { inbox, handlers } = this.settings;
    for (let count = 0; count < MESSAGES_PER_TURN && !this.signal.aborted; count++) {
      const row = await this.parked.claim(line);
      if (!row) return;
      try {
        await inbox.receive(unpack(row), handlers);
      } catch (error) {
        const failure = this.failureOf(error, row.attempts);
        await this.parked.putOff(row, failure);
        this.log(row, failure);
        return;
      }
      await this.parked.remove(row);
    }
  }
}
