import { type Observable, throwError } from 'rxjs';
import { z } from 'zod';
import { describeError, pause } from '#core';
import { parseOptions } from '#core/config';
import { Outage } from '#core/sink';
import { transaction } from '#core/writer';
import { answerTo, type Inbox, type InboxMessage } from '#inbox';
import {
  consumerFields,
  type ConsumerSettings,
  handlersByType,
  Intake,
  outageMs,
  readMessage,
} from '#inbox/consumers';
import { nestLogger } from '../nest-logger.js';
import { admit } from './admit.js';
import { type Route, routesFor } from './routes.js';

const NO_DATABASE = "The inbox's database does not answer";
const UNEXPECTED = 500;
const UNAVAILABLE = 503;

/** What a server calls for a message, with the routes that have its pattern. */
export type Handle = (data: unknown, context: object, onPattern: readonly Route[]) => unknown;

/** A broker's message, as Nest gives it and as the inbox needs it. */
export interface Delivery {
  readonly data: unknown;
  readonly context: object;
  readonly message: InboxMessage;
  readonly redelivered?: boolean;
}

/** Passes one server's messages to their inboxes. */
export class Dispatcher {
  readonly logger = nestLogger();
  readonly #settings = new Map<Inbox, ConsumerSettings>();
  readonly #intakes = new Map<Inbox, Intake>();
  readonly #stopping = new AbortController();
  readonly #taking = new Set<Promise<unknown>>();
  #admitting: Promise<unknown> = Promise.resolve();

  constructor(readonly routes: readonly Route[]) {
    for (const { inbox, tuning } of routes.map(({ host }) => host)) {
      const handlers = routes.filter(({ host }) => host.inbox === inbox).map((one) => one.handler);
      handlersByType(handlers);
      const given = { ...tuning, inbox, handlers, logger: this.logger };
      this.#settings.set(inbox, parseOptions(z.strictObject(consumerFields), given, []));
    }
  }

  /** Aborted as soon as `stop()` is called. */
  get signal(): AbortSignal {
    return this.#stopping.signal;
  }

  /** Gives the reply to a sender that waits for one. Order and retries are that sender's job. */
  readonly request: Handle = async (data, context, onPattern) => {
    const message = { body: data ?? null };
    const { id, type } = labelOf(message);
    for (const { pipeline, host } of routesFor(this.routes, onPattern, type)) {
      const settings = this.#settings.get(host.inbox) as ConsumerSettings;
      let done;
      try {
        ({ done } = await admit(pipeline, data, context, () => receive(message, settings)));
        await done;
      } catch (error) {
        // What the exception filters have made of a guard's no is already meant for the sender.
        return done ? failure(error) : throwError(() => ({ message: describeError(error) }));
      }
    }
    return { confirmed: id };
  };

  /** Readies it for a broker's messages, and begins to retry the parked ones. */
  start(): Intake[] {
    for (const [inbox, settings] of this.#settings) this.#intakes.set(inbox, new Intake(settings));
    for (const intake of this.#intakes.values()) intake.start();
    return [...this.#intakes.values()];
  }

  /** Resolves once the message may be acknowledged. It rejects only after `stop()`. */
  async take(delivery: Delivery, onPattern: readonly Route[]): Promise<void> {
    const { type } = labelOf(delivery.message);
    // One at a time, so that a slow guard lets no message pass another.
    const admitted = routesFor(this.routes, onPattern, type).map((route) => {
      const next = this.#admitting.then(() => this.#admit(route, delivery));
      this.#admitting = next;
      return next.then(({ done }) => done);
    });
    const taken = Promise.all(admitted);
    this.#taking.add(taken);
    await taken.finally(() => this.#taking.delete(taken));
  }

  /** Resolves once the messages that it has now are no longer held. */
  async settled(): Promise<void> {
    await Promise.allSettled(this.#taking);
  }

  async stop(): Promise<void> {
    this.#stopping.abort(new Error('The microservice has stopped'));
    await Promise.all([...this.#intakes.values()].map((intake) => intake.stop()));
  }

  /** A message that is turned away is held. To drop it would lose it, and a parked one passes no guard. */
  async #admit({ pipeline, host }: Route, delivery: Delivery): Promise<{ done: Promise<void> }> {
    const { data, context, message, redelivered } = delivery;
    const intake = this.#intakes.get(host.inbox) as Intake;
    for (let failures = 1; ; failures++) {
      this.signal.throwIfAborted();
      try {
        return await admit(pipeline, data, context, () => intake.take(message, { redelivered }));
      } catch (error) {
        this.logger.error(
          { consumer: host.inbox.home.consumer, error: describeError(error) },
          'A guard or an interceptor rejected a message. The consumer retries it, and later messages wait behind it',
        );
        await pause(outageMs(error, failures), this.signal);
      }
    }
  }
}

/** Empty for what is no CloudEvent, which the inbox then refuses. */
function labelOf(message: InboxMessage): { id?: string; type?: string } {
  try {
    return readMessage(message);
  } catch {
    return {};
  }
}

/** Hands a request to the inbox. If its database is what failed, no other event would fare better. */
async function receive(
  message: InboxMessage,
  { inbox, handlers, logger }: ConsumerSettings,
): Promise<void> {
  try {
    await inbox.receive(message, handlers);
  } catch (error) {
    if (answerTo(error).status === UNEXPECTED) {
      await transaction(inbox.home.db, () => Promise.resolve()).catch(() => {
        // The sender is shown this, so the cause is only for this service's log.
        logger.error({ consumer: inbox.home.consumer, error: describeError(error) }, NO_DATABASE);
        throw new Outage(NO_DATABASE);
      });
    }
    throw error;
  }
}

/** An error as `clientProxySink` reads it. Nest sends an observable's error as it is. */
function failure(error: unknown): Observable<never> {
  const { retry, status, message } = answerTo(error);
  const { retryAfterMs } = Object(error) as { retryAfterMs?: unknown };
  const name = retry ? (status === UNAVAILABLE ? 'Outage' : 'Error') : 'Refusal';
  return throwError(() => ({ name, message, retryAfterMs }));
}
