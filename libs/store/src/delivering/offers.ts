import { plainArray, storable, textArray } from '#clients/postgres';
import type { DueEvent } from '#core/sink';
import type { OutboxStore } from '../session.js';
import { identitiesOf } from './row.js';

/** What a consumer said. An acknowledgement is empty. */
export interface Answer {
  readonly error?: string;
  readonly retryAfterMs?: number;
  readonly refuse?: boolean;
}

export interface Offer {
  readonly event: DueEvent;
  readonly message: string;
}

/** Names one handing out of one offer. */
export interface Ticket {
  readonly seq: string;
  readonly receipt: string;
}

/** One pull destination's rows in `offers`. */
export class Offers {
  constructor(
    private readonly outbox: OutboxStore,
    private readonly destination: string,
  ) {}

  /** Makes the fresh offers, and gives the awaited ones that have ended. The answer is null for one that no longer stands. */
  exchange(
    fresh: readonly Offer[],
    awaited: readonly string[],
    tidy: boolean,
  ): Promise<{ seq: string; answer: Answer | null }[]> {
    const events = fresh.map(({ event }) => event);
    return this.outbox.call('exchange_offers', [
      this.destination,
      ...identitiesOf(events),
      plainArray(events.map(({ attempt }) => attempt)),
      textArray(fresh.map(({ message }) => message)),
      plainArray(awaited),
      tidy,
    ]);
  }

  take(most: number, holdMs: number, bytes: number): Promise<(Ticket & { message: string })[]> {
    return this.outbox.call('take_offers', [this.destination, most, holdMs, bytes]);
  }

  /** Returns the receipts that it knew. */
  async answer(tickets: readonly Ticket[], answer: Answer): Promise<Set<string>> {
    const error = answer.error && (await storable(this.outbox.db, answer.error));
    const known = await this.outbox.call<{ result: string }>('answer_offers', [
      this.destination,
      tickets.map(({ seq }) => seq),
      tickets.map(({ receipt }) => receipt),
      JSON.stringify({ ...answer, error }),
    ]);
    return new Set(known.map(({ result }) => result));
  }
}
