import { type ChannelModel, connect, type SocketOptions } from 'amqplib';
import { untilAborted } from '#core/deadline.js';
import { CONNECT_TIMEOUT_MS } from '../link.js';
import { Channel, type Message } from './channel.js';
import { blocked, explainHandshake } from './classify.js';

// No call waits on a blocked connection, so only heartbeats can show that it has gone half-open.
const HEARTBEAT_SECONDS = '5';

/** Publishes on one connection. */
export class Publisher {
  readonly #idle: Channel[] = [];
  /** Aborted while the server blocks publishers. */
  #flow = new AbortController();

  private constructor(
    private readonly connection: ChannelModel,
    private readonly socket: AbortController,
  ) {
    // The connection is kept: the server would not notice its end, and each retry would add one.
    connection.on('blocked', (reason: string) => this.#flow.abort(blocked(reason)));
    connection.on('unblocked', () => (this.#flow = new AbortController()));
  }

  static async open(
    address: string,
    client: SocketOptions,
    onLost: () => void,
  ): Promise<Publisher> {
    const url = new URL(address);
    if (!url.searchParams.has('heartbeat')) url.searchParams.set('heartbeat', HEARTBEAT_SECONDS);
    // The client only ever ends its socket politely, which a silent server never answers.
    const socket = new AbortController();
    const options = {
      noDelay: true,
      clientProperties: { connection_name: 'ferrybox' },
      ...client,
      signal: socket.signal,
    };
    const timer = setTimeout(() => socket.abort(), CONNECT_TIMEOUT_MS);
    try {
      const connection = await connect(url.href, options);
      connection.on('error', onLost).on('close', onLost);
      return new Publisher(connection, socket);
    } catch (error) {
      throw explainHandshake(error);
    } finally {
      clearTimeout(timer);
    }
  }

  /** Gives, for each message, its error or nothing if its queues have it. */
  async publish(messages: readonly Message[]): Promise<(Error | undefined)[]> {
    const { signal } = this.#flow;
    signal.throwIfAborted();
    return untilAborted(signal, this.#onOwnChannel(messages));
  }

  destroy(): void {
    // The goodbye spares the server's log a warning. Its answer is not waited for.
    this.connection.close().catch(() => undefined);
    this.socket.abort();
  }

  async #onOwnChannel(messages: readonly Message[]): Promise<(Error | undefined)[]> {
    let channel = this.#idle.pop();
    if (!channel?.open) channel = new Channel(await this.connection.createConfirmChannel());
    const errors = await channel.publish(messages);
    if (channel.open) this.#idle.push(channel);
    return errors;
  }
}
