import type { Pool } from 'pg';
import { z } from 'zod';
import { quote } from '#core';
import { duration, durationMs, invalidConfig, parseOptions, webhookKeys } from '#core/config';
import { type Contract, type EventOf, readEvent } from '#core/events';
import { UnknownEvent } from '#core/sink';
import type { DataLayer, TransactionOf } from '#core/writer';
import { type Arrival, readMessage } from './cloud-event.js';
import { checkSize, type InboxMessage, isRaw } from './message.js';
import { type InboxOptions, inboxOptions } from './options.js';
import { Records } from './records.js';
import { readRequest, type WebhookRequest } from './request.js';
import { checkSignature } from './signature.js';
import { receiving } from './span.js';
import type { InboxHome } from './table.js';

/** An event as an inbox's handler sees it. `recordedAt` is when the inbox received it. */
export type InboxEvent<C extends Contract = Contract> = EventOf<C> & { readonly source: string };

/** A function bound to a contract, as `Inbox.handler()` returns it. */
export interface InboxHandler<Trx, C extends Contract = Contract> {
  readonly contract: C;
  handle(event: InboxEvent<C>, trx: Trx): unknown;
}

/** What the inbox did with a message. Acknowledge the message in every case. */
export type Receipt = 'handled' | 'duplicate' | 'ignored';

const pruneOptions = z.strictObject({ olderThan: duration });

/** Handles each event that a service receives exactly once, in a transaction of the service's own database. */
export class Inbox<Db extends DataLayer = Pool> {
  readonly #options: z.output<typeof inboxOptions>;
  readonly #keys: readonly string[];
  readonly #records: Records;

  constructor(options: InboxOptions<Db>) {
    this.#options = parseOptions(inboxOptions, options, ['inbox']);
    const { secret } = this.#options;
    // As from an environment variable that is not set, which must not turn verification off.
    if ('secret' in options && secret === undefined) {
      throw invalidConfig('inbox.secret is undefined. Set it, or leave it out to verify nothing');
    }
    this.#keys = webhookKeys(secret, ['inbox', 'secret']);
    this.#records = new Records(this.home);
  }

  /** @internal What a broker's consumer needs to keep its own table beside this one. */
  get home(): InboxHome {
    const { db, consumer, table } = this.#options;
    return { db, consumer, table, signed: this.#keys.length > 0 };
  }

  /** Binds a function to a contract. It may run again after a rollback, so it writes only to `trx`. */
  handler<C extends Contract>(
    contract: C,
    handle: (event: InboxEvent<C>, trx: TransactionOf<Db>) => unknown,
  ): InboxHandler<TransactionOf<Db>, C> {
    return { contract, handle };
  }

  /** Reads an HTTP request, checks its signature, and returns the message to pass to `receive`. */
  async verify(request: WebhookRequest): Promise<InboxMessage> {
    if (this.#keys.length === 0) {
      throw invalidConfig("an inbox needs the sender's secret to verify a webhook. Set its secret");
    }
    const message = await readRequest(request, this.#options.maxBytes);
    this.#admit(message);
    return message;
  }

  /**
   * Runs the handler of the event's type, unless this consumer has handled the event before, and
   * resolves once that has committed. `answerTo()` says what to do about a rejection.
   */
  async receive(
    message: InboxMessage,
    handlers: InboxHandler<TransactionOf<Db>> | readonly InboxHandler<TransactionOf<Db>>[],
  ): Promise<Receipt> {
    const byType = handlersByType([handlers].flat());
    const arrival = readMessage(this.#admit(message));
    const handler = byType.get(arrival.type);
    if (handler)
      return receiving(this.#options.consumer, arrival, () => this.#handle(arrival, handler));
    if (this.#options.unhandled === 'ignore') return 'ignored';
    throw new UnknownEvent(
      `The inbox has no handler for ${quote(arrival.type)}. Deploy one, stop sending that type, or set unhandled to "ignore".`,
    );
  }

  /**
   * Deletes this consumer's records that are older than an age such as `"90d"`, and returns their
   * number. A duplicate of such an event would then be handled again.
   */
  async prune(options: { readonly olderThan: string }): Promise<number> {
    const { olderThan } = parseOptions(pruneOptions, options, ['prune']);
    return this.#records.prune(durationMs(olderThan) as number);
  }

  /** The part of a message that can be trusted. */
  #admit(message: InboxMessage): InboxMessage {
    // Otherwise a mistake in the caller's code would refuse every event.
    if (!('body' in Object(message))) {
      throw invalidConfig(
        'receive() takes { body, headers }. Pass the content of the message as body',
      );
    }
    const { body } = message;
    if (isRaw(body)) checkSize(Buffer.byteLength(body), this.#options.maxBytes);
    if (this.#keys.length === 0) return message;
    checkSignature(message, this.#keys, this.#options.toleranceSeconds);
    // The signature does not cover CloudEvents headers.
    return { body };
  }

  #handle(arrival: Arrival, handler: InboxHandler<TransactionOf<Db>>): Promise<Receipt> {
    const { isolationLevel } = this.#options;
    const { source, id } = arrival;
    return this.#records.transaction(async (trx) => {
      if (!(await this.#records.record(trx, source, id))) return 'duplicate';
      // Read in here: a repeat need not match today's contract, and each try gets its own copy.
      const event = { ...readEvent(handler.contract, arrival.open()), source };
      await handler.handle(event, trx as TransactionOf<Db>);
      return 'handled';
    }, isolationLevel);
  }
}

export function handlersByType<Trx>(
  handlers: readonly InboxHandler<Trx>[],
): Map<string, InboxHandler<Trx>> {
  const byType = new Map<string, InboxHandler<Trx>>();
  for (const handler of handlers) {
    const { contract, handle } = Object(handler) as Record<string, unknown>;
    if (!contract || typeof handle !== 'function') {
      throw invalidConfig('receive() takes handlers made by inbox.handler(contract, function)');
    }
    const { type } = handler.contract;
    if (byType.has(type)) {
      throw invalidConfig(
        `receive() has two handlers for ${quote(type)}. Give each a consumer of its own`,
      );
    }
    byType.set(type, handler);
  }
  return byType;
}
