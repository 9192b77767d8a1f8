import type { Connection } from '#clients/amqplib';
import { blocked, type Flaw, flawOf } from '#clients/rabbitmq';
import { untilAborted } from '#core';
import { makeRoom } from '../make-room.js';
import { Channel, type Message } from './channel.js';

/** Publishes on one connection. */
export class Publisher {
  readonly #idle: Channel[] = [];
  readonly #safe = new Set<string>();
  /** Aborted while the server blocks publishers. */
  #flow = new AbortController();

  constructor(private readonly connection: Connection) {
    // The connection is kept: the server would not notice its end, and each retry would add one.
    connection.model.on('blocked', (reason: string) => this.#flow.abort(blocked(reason)));
    connection.model.on('unblocked', () => (this.#flow = new AbortController()));
  }

  /** Gives, for each message, its error or nothing if its queues have it. */
  async publish(messages: readonly Message[]): Promise<(Error | undefined)[]> {
    const { signal } = this.#flow;
    signal.throwIfAborted();
    return untilAborted(signal, this.#onOwnChannel(messages));
  }

  /** Says why a queue's confirmation would prove nothing. One that passes is trusted for this connection. */
  async flawOf(queue: string): Promise<Flaw | undefined> {
    if (this.#safe.has(queue)) return undefined;
    const { signal } = this.#flow;
    signal.throwIfAborted();
    const flaw = await untilAborted(signal, flawOf(this.connection.model, queue));
    if (flaw) return flaw;
    makeRoom(this.#safe);
    this.#safe.add(queue);
    return undefined;
  }

  destroy(): void {
    this.connection.destroy();
  }

  async #onOwnChannel(messages: readonly Message[]): Promise<(Error | undefined)[]> {
    const { model } = this.connection;
    const idle = this.#idle.pop();
    const channel = idle?.open ? idle : new Channel(await model.createConfirmChannel());
    const errors = await Promise.all(messages.map((message) => channel.publish(message)));
    if (channel.open) this.#idle.push(channel);
    return errors;
  }
}
