import {
  codeOf,
  describeError,
  FerryboxError,
  isMissingObject,
  NOT_PERMITTED,
  outdatedSchema,
  pause,
} from '#core';
import { type Config, secretsIn, sourceUrl } from '#core/config';
import { beginLive, openStore, type OutboxStore, readLive, shareStore } from '#store';
import { Gaps } from './gaps.js';
import type { Queue } from './listener.js';

const BUSY_PAUSE_MS = 20;
const ERROR_PAUSE_MS = 500;

/** Reads the new events for all listeners of a process, on one connection, until it is stopped. */
export class Tail {
  /** The read that is under way, or the last. Only the first can reject, and only if waiting would not help. */
  reading: Promise<unknown>;

  readonly #outbox: OutboxStore;
  readonly #stop = new AbortController();
  #gaps: Gaps | undefined;
  #down = false;

  constructor(
    private readonly config: Config,
    private readonly queues: ReadonlySet<Queue<unknown>>,
  ) {
    this.#outbox =
      config.outbox === undefined ? openStore(config) : shareStore(config, 1, { brief: true });
    const first = this.#read().catch((error: unknown) => {
      const refusal = refusalOf(error, config.schema);
      if (refusal) throw refusal;
      return this.#failed(error);
    });
    this.reading = first;
    first.then((pauseMs) => this.#run(pauseMs)).catch(() => undefined);
  }

  stop(): Promise<void> {
    this.#stop.abort();
    return this.#outbox.close();
  }

  async #run(firstPauseMs: number): Promise<void> {
    const { signal } = this.#stop;
    for (let pauseMs = firstPauseMs; ;) {
      await pause(pauseMs, signal);
      if (signal.aborted) return;
      const reading = this.#read().catch((error: unknown) => this.#failed(error));
      this.reading = reading;
      pauseMs = await reading;
    }
  }

  /** Returns how long to wait before the next. */
  async #read(): Promise<number> {
    const gaps = this.#gaps;
    if (!gaps) return this.#begin();
    const types = new Set([...this.queues].flatMap((queue) => queue.types));
    const page = await readLive(this.#outbox, gaps.position, gaps.spans, [...types]);
    if (!page) return this.#begin('The source went back in time, or the last event was pruned.');
    this.#down = false;

    for (const { event } of page.seen)
      if (event) for (const queue of this.queues) queue.add(Object.freeze(event));
    if (!gaps.advance(page)) this.#miss('A transaction was open for too long to be followed.');
    if (page.more) return 0;
    return Math.min(this.config.pollMs, page.seen.length > 0 ? BUSY_PAUSE_MS : Infinity);
  }

  /** Listeners are told only once it has a position, so that what they then read leaves no hole. */
  async #begin(why = this.#down ? 'The source answers again.' : undefined): Promise<number> {
    this.#gaps = new Gaps(await beginLive(this.#outbox));
    this.#down = false;
    if (why) this.#miss(why);
    return 0;
  }

  #failed(error: unknown): number {
    const cause = refusalOf(error, this.config.schema) ?? error;
    const secrets = secretsIn(sourceUrl(this.config));
    if (!this.#down) this.#miss(`The source cannot be read: ${describeError(cause, secrets)}`);
    this.#down = true;
    return ERROR_PAUSE_MS;
  }

  #miss(reason: string): void {
    if (!this.#stop.signal.aborted) for (const queue of this.queues) queue.miss(reason);
  }
}

/** The error to give for what only a person can mend. */
function refusalOf(error: unknown, schema: string): Error | undefined {
  const code = codeOf(error) || codeOf((error as Error).cause);
  if (isMissingObject(code)) return outdatedSchema(schema, error);
  if (code !== NOT_PERMITTED) return /^(28|3D)/.test(code) ? (error as Error) : undefined;
  return new FerryboxError(
    'not_permitted',
    `The database role may not read events. As the schema's owner, run: select ${schema}.grant_viewer('<role>').`,
    { cause: error },
  );
}
