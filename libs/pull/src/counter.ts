import { untilAborted } from '#core';
import type { OutboxStore } from '#store';
import { type Answer, Offers, type Ticket } from '#store/delivering';
import { nudge, Pace, placeOf } from './nudge.js';

const ANSWER_BYTES = 4 * 1024 * 1024;
const RECEIPT = /^(\d{1,18})\.([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})$/;

export interface Order {
  readonly max: number;
  readonly waitMs: number;
  readonly holdMs: number;
}

/** Where one destination's consumers get their messages, and leave their answers. It needs no relay in its process. */
export class Counter {
  /** The requests that wait for messages. */
  waiting = 0;

  readonly #offers: Offers;
  readonly #pace: Pace;
  readonly #place: string;
  #line: Promise<unknown> = Promise.resolve();

  constructor(outbox: OutboxStore, destination: string, pollMs: number) {
    this.#offers = new Offers(outbox, destination);
    this.#place = placeOf(outbox, destination);
    this.#pace = new Pace('offers', this.#place, pollMs);
  }

  /** Gives each message's receipt, and its event as JSON. `gone` ends the wait. */
  async receive(
    { max, waitMs, holdMs }: Order,
    gone: AbortSignal,
  ): Promise<[receipt: string, event: string][]> {
    const take = (): ReturnType<Offers['take']> => this.#offers.take(max, holdMs, ANSWER_BYTES);
    let taken = await take();
    if (taken.length === 0 && waitMs > 0) taken = await this.#await(take, waitMs, gone);
    return taken.map(({ seq, receipt, message }) => [`${seq}.${receipt}`, message]);
  }

  /** Returns the receipts that it does not know. */
  async answer(receipts: readonly string[], answer: Answer): Promise<string[]> {
    const tickets = new Map<string, Ticket>();
    for (const given of receipts) {
      const [, seq, receipt] = RECEIPT.exec(given) ?? [];
      if (seq && receipt) tickets.set(given, { seq, receipt });
    }
    const known = await this.#offers.answer([...tickets.values()], answer);
    nudge('answers', this.#place);
    return receipts.filter((given) => !known.has(tickets.get(given)?.receipt ?? ''));
  }

  close(): void {
    this.#pace.close();
  }

  /** Only the first in line asks the source, so that waiting consumers cost it no more than one does. */
  async #await<T>(take: () => Promise<T[]>, waitMs: number, gone: AbortSignal): Promise<T[]> {
    const over = new AbortController();
    const end = (): void => over.abort();
    const timer = setTimeout(end, gone.aborted ? 0 : waitMs);
    gone.addEventListener('abort', end);
    let taking: Promise<T[]> = Promise.resolve([]);
    const turn = this.#line.then(async () => {
      while (!over.signal.aborted) {
        await this.#pace.wait();
        if (over.signal.aborted as boolean) return;
        if ((await (taking = take())).length > 0) return this.#pace.hurry();
      }
    });
    this.#line = turn.catch(() => undefined);
    this.waiting++;
    await untilAborted(over.signal, turn).catch(() => undefined);
    this.waiting--;
    clearTimeout(timer);
    gone.removeEventListener('abort', end);
    // What the source is handing out at this moment is held, so it has to go to this consumer.
    return taking;
  }
}
