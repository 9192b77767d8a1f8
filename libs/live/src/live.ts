import { z } from 'zod';
import { invalidRequest, LIMITS, quote, STORABLE_TEXT } from '#core';
import { type CommonOptions, type Config, parseConfig, parseOptions } from '#core/config';
import { type Contract, type EventOf, readEvent } from '#core/events';
import type { StoredEvent } from '#core/sink';
import { type Listener, Queue } from './listener.js';
import type { Tail } from './tail.js';

/** The options of `new Live()`. You can pass the relay's options: it uses `database`, `schema` and `pollMs`. */
export type LiveOptions = CommonOptions & { readonly destinations?: object };

/** The options of `Live.listen()`. */
export interface ListenOptions {
  /** Ends the listener's loop. */
  readonly signal?: AbortSignal;
}

type EventOfAny<C extends Contract> = C extends unknown ? EventOf<C> : never;

const contract = z.custom<Contract>(
  (given) => typeof (Object(given) as Contract).create === 'function',
);
const pattern = z.string().max(LIMITS.typeBytes).regex(STORABLE_TEXT);
const request = z.strictObject({
  wanted: z.union(
    [z.array(pattern).min(1), z.array(contract).min(1)],
    'must be a list of contracts, or of types such as "order.*"',
  ),
  signal: z.instanceof(AbortSignal).optional(),
});

/**
 * Lets this process listen to events as they commit. It is best effort, and tells you when it may have
 * missed some.
 */
export class Live {
  readonly #config: Config;
  readonly #queues = new Set<Queue<unknown>>();
  #tail: Tail | undefined;
  #stopping: Promise<unknown> = Promise.resolve();
  #closed = false;

  /** It has a connection only while something listens. */
  constructor(options: LiveOptions = {}) {
    this.#config = parseConfig(options);
  }

  /** The events of these contracts, upgraded and validated, that commit after it has resolved. */
  listen<C extends Contract>(
    contracts: readonly C[],
    options?: ListenOptions,
  ): Promise<Listener<EventOfAny<C>>>;
  /** The same for these types, where `*` stands for any text. Payloads stay JSON text. */
  listen(types: readonly string[], options?: ListenOptions): Promise<Listener<StoredEvent>>;
  async listen(given: readonly unknown[], options: ListenOptions = {}): Promise<Listener<unknown>> {
    const { wanted, signal } = parseOptions(request, { ...options, wanted: given }, ['listen']);
    // Only now, so that a process which only writes does not load it.
    const { Tail } = await import('./tail.js');
    if (this.#closed) throw invalidRequest('This Live has been closed. Make a new one.');

    const contracts = new Map(
      wanted.flatMap((one) => (typeof one === 'string' ? [] : [[one.type, one] as const])),
    );
    const twice = wanted.find((one) => typeof one !== 'string' && contracts.get(one.type) !== one);
    if (typeof twice === 'object')
      throw invalidRequest(
        `A listener has two contracts of the type ${quote(twice.type)}. Give it one.`,
      );
    const close = (): void => queue.close();
    const queue: Queue<unknown> = new Queue(
      wanted.map((one) => (typeof one === 'string' ? one : one.type)),
      (stored) => {
        const own = contracts.get(stored.type);
        return own ? readEvent(own, stored) : stored;
      },
      () => {
        signal?.removeEventListener('abort', close);
        if (this.#queues.delete(queue) && this.#queues.size === 0) this.#stop();
      },
    );
    try {
      this.#tail ??= new Tail(this.#config, this.#queues);
      this.#queues.add(queue);
      signal?.addEventListener('abort', close);
      // A read that is under way did not ask for this listener's types.
      await this.#tail.reading;
    } catch (error) {
      close();
      throw error;
    }
    if (signal?.aborted) close();
    return queue;
  }

  /** Ends every listener's loop, and closes the connection. */
  async close(): Promise<void> {
    this.#closed = true;
    for (const queue of this.#queues) queue.close();
    await this.#stopping;
  }

  #stop(): void {
    this.#stopping = Promise.allSettled([this.#stopping, this.#tail?.stop()]);
    this.#tail = undefined;
  }
}
