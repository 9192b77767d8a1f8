import { setMaxListeners } from 'node:events';
import { describeError, pause, untilAborted, within } from '#core';
import type { Transaction } from '#core/writer';
import { handlersByType, type InboxHandler } from '../inbox.js';
import type { InboxMessage } from '../message.js';
import { isOutage, outageMs } from './backoff.js';
import { type Letter, letterOf } from './letter.js';
import type { ConsumerSettings } from './options.js';
import { Parked } from './parked.js';
import { Retrier } from './retrier.js';
import { Turns } from './turns.js';

const SLOW_MS = 30_000;
const SLOW = 'A handler or the database has not answered for 30 seconds';

class Behind extends Error {
  override readonly message = 'An earlier event of this key is parked';
}

/**
 * Takes a broker's messages into an inbox. A message ends up handled, or parked in the inbox's
 * database, and while neither is possible it is held. None ever goes back to the broker as failed.
 *
 * A key stays in order as long as each replica takes its messages in the broker's order, without a
 * gap, from one that is no later than the first unacknowledged. Replicas may overlap: the inbox
 * makes the second wait for the first, and then finds a duplicate.
 */
export class Intake {
  readonly parked: Parked;
  readonly #turns: Turns;
  readonly #retrier: Retrier;
  readonly #stopping = new AbortController();
  readonly #abandoned = new AbortController();
  readonly #holds = new Map<object, string>();
  #retrying: Promise<void> | undefined;

  constructor(private readonly settings: ConsumerSettings) {
    this.parked = new Parked(settings.inbox.home, [...handlersByType(settings.handlers).keys()]);
    this.#turns = new Turns(settings.concurrency);
    this.#retrier = new Retrier(settings, this.parked, this.#turns, this.signal);
    setMaxListeners(0, this.#stopping.signal, this.#abandoned.signal);
  }

  /** Aborted as soon as `stop()` is called. */
  get signal(): AbortSignal {
    return this.#stopping.signal;
  }

  /** Why messages are being held, if they are. */
  get holding(): string | undefined {
    return [...this.#holds.values()][0];
  }

  /** Begins to retry parked messages. */
  start(): void {
    this.#retrying ??= this.#retrier.run();
  }

  /**
   * Resolves once the message may be acknowledged. It rejects only after `stop()`.
   *
   * A `redelivered` message may be what killed the last process. It is parked before it is tried,
   * so that it cannot use up a broker's delivery limit, for itself or those fetched with it.
   */
  take(message: InboxMessage, { redelivered = false } = {}): Promise<void> {
    const letter = letterOf(message);
    const attempt = (): Promise<void> =>
      redelivered ? this.parked.add(letter) : this.#handleOrPark(letter);
    const taken = this.#turns.run(letter.line, () => this.#hold(attempt));
    return untilAborted(this.#abandoned.signal, taken);
  }

  /** Resolves once the database takes writes. Fetching sooner would only use up deliveries. */
  ready(): Promise<void> {
    const probed = this.#hold(() => this.parked.probe());
    return untilAborted(this.signal, probed);
  }

  /** Lets running handlers finish, for up to `shutdownTimeoutMs`, and begins no others. */
  async stop(): Promise<void> {
    const { shutdownTimeoutMs, logger, inbox } = this.settings;
    const reason = new Error('The consumer has stopped');
    this.#stopping.abort(reason);
    await within(shutdownTimeoutMs, Promise.all([this.#retrying, this.#turns.idle()])).catch(() => {
      logger.warn(
        { consumer: inbox.home.consumer, shutdownTimeoutMs },
        'The consumer stopped before a handler or the database had answered. The broker will deliver that message again',
      );
      this.#abandoned.abort(reason);
    });
  }

  async #handleOrPark(letter: Letter): Promise<void> {
    const { inbox, handlers } = this.settings;
    await this.parked.ensure();
    try {
      const guarded = handlers.map((handler) => this.#unlessBehind(handler, letter));
      await inbox.receive(letter.message, guarded);
    } catch (error) {
      if (error instanceof Behind) return this.parked.add(letter);
      if (isOutage(error)) throw error;
      // No list of error codes is needed: if the database was the cause, this fails too.
      const failure = this.#retrier.failureOf(error, 1);
      await this.parked.add(letter, failure);
      this.#retrier.log(letter.label, failure);
    }
  }

  #unlessBehind(handler: InboxHandler<unknown>, { line }: Letter): InboxHandler<unknown> {
    return {
      contract: handler.contract,
      handle: async (event, trx) => {
        if (await this.parked.blocks(trx as Transaction, line)) throw new Behind();
        return handler.handle(event, trx);
      },
    };
  }

  /** Repeats `attempt`, with a back-off, until it succeeds. */
  async #hold(attempt: () => Promise<void>): Promise<void> {
    const hold = {};
    const report = (error: string): void => {
      this.#holds.set(hold, error);
      this.settings.logger.error(
        { consumer: this.settings.inbox.home.consumer, error },
        'The consumer cannot handle messages now. It keeps them and tries again, so none is lost',
      );
    };
    try {
      for (let failures = 1; ; failures++) {
        this.signal.throwIfAborted();
        const slow = setTimeout(report, SLOW_MS, SLOW).unref();
        try {
          await attempt().finally(() => clearTimeout(slow));
          return;
        } catch (error) {
          report(describeError(error));
          await pause(outageMs(error, failures), this.signal);
        }
      }
    } finally {
      this.#holds.delete(hold);
    }
  }
}
