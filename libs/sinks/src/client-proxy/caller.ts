import { Socket } from 'node:net';
import { CONNECT_TIMEOUT_MS } from '#clients';
import { untilAborted, within } from '#core';
import { Outage } from '#core/sink';
import { classify } from './classify.js';
import type { ClientProxyLike } from './client.js';

const FIRST_CONNECTION_FLAGS = ['wasInitialConnectionSuccessful', 'isInitialConnection'];

/** Puts deadlines on a client that the application owns. Nest's clients have none. */
export class Caller {
  /** Rises with each answer, and when the client is closed for giving none. */
  #changes = 0;

  constructor(
    private readonly client: ClientProxyLike,
    private readonly closeWhenSilent: boolean,
  ) {}

  /** Rejects with an `Outage` if there is no connection to be had. */
  async connect(signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    let pending = true;
    const attempt = Promise.resolve()
      .then(() => this.client.connect())
      .finally(() => (pending = false));
    const connected = within(CONNECT_TIMEOUT_MS, attempt).catch(async (cause: unknown) => {
      // Only TCP would wait for ever. The others give up by themselves, and Kafka may need longer.
      const socket = this.#tcpSocket();
      if (pending && socket && this.closeWhenSilent) await destroy(socket);
      throw new Outage('The ClientProxy could not connect', { cause });
    });
    await untilAborted(signal, connected);
  }

  /** Gives the replies once the client's observable completes: a handler may answer with nothing, or with many values. */
  async call(
    method: 'emit' | 'send',
    pattern: unknown,
    message: unknown,
    signal: AbortSignal,
  ): Promise<unknown[]> {
    signal.throwIfAborted();
    const changesBefore = this.#changes;
    const replies: unknown[] = [];
    let subscription: { unsubscribe(): void } | undefined;
    const answered = new Promise<void>((complete, error) => {
      subscription = this.client[method](pattern, message).subscribe({
        next: (reply) => replies.push(reply),
        complete,
        error,
      });
    });
    try {
      await untilAborted(signal, answered);
      this.#changes++;
      // Nest 11's Redis client would otherwise ignore the loss of its new connection.
      if ('isManuallyClosed' in this.client) this.client.isManuallyClosed = false;
      return replies;
    } catch (error) {
      if (!signal.aborted) {
        // A receiver's error is plain data. The client's own is no sign of life.
        if (!(error instanceof Error)) this.#changes++;
        throw classify(error);
      }
      // An answer to another call shows that the connection is sound, and this handler slow.
      if (this.closeWhenSilent && this.#changes === changesBefore) await this.#hangUp();
      throw error;
    } finally {
      subscription?.unsubscribe();
    }
  }

  async #hangUp(): Promise<void> {
    this.#changes++;
    // The TCP client's close() waits for the other end, and so would keep the process alive.
    const socket = this.#tcpSocket();
    if (socket) await destroy(socket);
    else this.#close().catch(() => undefined);
  }

  async #close(): Promise<void> {
    await this.client.close();
    if (this.#connection() !== undefined) return;
    // Once closed, Nest 11's Redis and MQTT clients would never listen for a reply again.
    for (const flag of FIRST_CONNECTION_FLAGS) {
      if (flag in this.client) Reflect.set(this.client, flag, false);
    }
    (this.client as { subscriptionsCount?: Map<string, number> }).subscriptionsCount?.clear();
  }

  #tcpSocket(): Socket | undefined {
    const inner = this.#connection();
    return inner instanceof Socket ? inner : undefined;
  }

  #connection(): unknown {
    try {
      return this.client.unwrap?.();
    } catch {
      // It throws while there is no connection.
      return undefined;
    }
  }
}

/** Resolves once the client has seen its socket go, so that its next call makes a new one. */
async function destroy(socket: Socket): Promise<void> {
  if (!socket.destroyed) await new Promise((resolve) => socket.destroy().once('close', resolve));
}
