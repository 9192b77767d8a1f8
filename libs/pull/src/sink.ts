import { setImmediate as nextTurn } from 'node:timers/promises';
import { cutBySize, offTheClock, ofOutbox, Trouble } from '#core';
import { type Config, secretsIn, sourceUrl } from '#core/config';
import { jsonLogger } from '#core/json-logger';
import {
  type DueEvent,
  Refusal,
  RetryLater,
  type Sink,
  Unanswered,
  type WriteContext,
} from '#core/sink';
import { sourceOf, toCloudEvent } from '#sinks';
import { type OutboxStore, shareStore } from '#store';
import { type Answer, type Offer, Offers } from '#store/delivering';
import { nudge, Pace, placeOf } from './nudge.js';
import type { PullOptions } from './options.js';
import { troubleOf } from './trouble.js';

const TIDY_MS = 250;
const STATEMENT_CHARACTERS = 4_000_000;

interface Call extends Offer {
  offered: boolean;
  readonly wanted: () => boolean;
  /** Null if there is none yet. */
  readonly end: (answer: Answer | null) => void;
}

/** Offers each event to consumers, and confirms it once one has acknowledged it. */
export class PullSink implements Sink {
  readonly batchSize = 1;
  readonly concurrency = 1000;
  readonly waits = true;

  readonly #outbox: OutboxStore;
  readonly #offers: Offers;
  readonly #pace: Pace;
  readonly #trouble: Trouble;
  readonly #secrets: readonly string[];
  readonly #place: string;
  readonly #calls = new Map<string, Call>();
  #running = false;
  #tidyAt = 0;

  constructor(
    destination: string,
    private readonly options: PullOptions,
    config: Config,
  ) {
    this.#outbox = shareStore(config, 1, { vital: true, brief: true });
    this.#offers = new Offers(this.#outbox, destination);
    this.#place = placeOf(config, destination);
    this.#pace = new Pace('answers', this.#place, config.pollMs);
    const logger = ofOutbox(config.logger ?? jsonLogger(config.logLevel), config.outbox);
    this.#trouble = new Trouble(logger, 'warn', 'cannot offer events to consumers', {
      destination,
    });
    this.#secrets = secretsIn(sourceUrl(config));
  }

  async write(events: readonly DueEvent[], context: WriteContext): Promise<void> {
    for (const event of events) {
      const answer = await offTheClock(context.signal, this.#offer(event, context));
      if (!answer) throw new Unanswered();
      const { error, refuse, retryAfterMs } = answer;
      if (error === undefined) continue;
      if (refuse) throw new Refusal(error);
      throw retryAfterMs ? new RetryLater(retryAfterMs, error) : new Error(error);
    }
  }

  close(): Promise<void> {
    for (const { end } of this.#calls.values()) end(null);
    this.#pace.close();
    return this.#outbox.close();
  }

  #offer(
    event: DueEvent,
    { outboxId, wanted = (): boolean => true }: WriteContext,
  ): Promise<Answer | null> {
    const message = toCloudEvent(event, sourceOf(this.options.source, outboxId));
    return new Promise((resolve) => {
      const end = (answer: Answer | null): void => {
        if (this.#calls.get(event.seq) === call) this.#calls.delete(event.seq);
        resolve(answer);
      };
      const call: Call = { event, message, offered: false, wanted, end };
      this.#calls.get(event.seq)?.end(null);
      this.#calls.set(event.seq, call);
      this.#pace.hurry();
      if (!this.#running) void this.#run();
    });
  }

  async #run(): Promise<void> {
    this.#running = true;
    while (this.#calls.size > 0) {
      await this.#pace.wait();
      // So that the calls which begin together are offered together.
      await nextTurn();
      // The offer stays, for whichever relay comes to it next.
      for (const { wanted, end } of this.#calls.values()) if (!wanted()) end(null);
      const calls = [...this.#calls.values()];
      if (calls.length === 0) continue;
      try {
        await this.#exchange(calls);
        this.#trouble.end('offers events to consumers again');
      } catch (error) {
        // Calls that have ended meanwhile show that the sink was closed under the statement.
        if (this.#calls.size > 0) this.#trouble.report(troubleOf(error, this.#secrets));
        // The drain reads them again.
        for (const { end } of calls) end(null);
      }
    }
    this.#running = false;
  }

  async #exchange(calls: readonly Call[]): Promise<void> {
    const waiting = calls.filter(({ offered }) => !offered);
    const [fresh = []] = cutBySize(waiting, STATEMENT_CHARACTERS, ({ message }) => message.length);
    if (fresh.length < waiting.length) this.#pace.hurry();
    for (const call of fresh) call.offered = true;
    const tidy = performance.now() >= this.#tidyAt;
    if (tidy) this.#tidyAt = performance.now() + TIDY_MS;

    const awaited = new Map(
      calls.filter(({ offered }) => offered).map((call) => [call.event.seq, call]),
    );
    const ended = await this.#offers.exchange(fresh, [...awaited.keys()], tidy);
    if (fresh.length > 0) nudge('offers', this.#place);
    if (ended.length > 0) this.#pace.reset();
    for (const { seq, answer } of ended) awaited.get(seq)?.end(answer);
  }
}
