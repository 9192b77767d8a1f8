import type { ConfirmChannel, Options } from 'amqplib';
import { classify, type Rejection, type Target } from '#clients/rabbitmq';
import type { TraceHeaders } from '#core/sink';
import { STRUCTURED_TYPE } from '../cloud-event.js';

export interface Message extends Target {
  readonly id: string;
  readonly type: string;
  readonly body: string;
  readonly trace?: TraceHeaders;
  /** For a body that is not a bare CloudEvent. */
  readonly properties?: Options.Publish;
}

/**
 * A channel in confirm mode, for one wave at a time. The server answers some messages by closing
 * their channel, and that must not be read as a word about another call's.
 */
export class Channel {
  open = true;
  #closedBy: Error | undefined;
  readonly #returned = new Set<unknown>();

  constructor(private readonly channel: ConfirmChannel) {
    channel.on('error', (error: Error) => (this.#closedBy = error));
    // Ahead of the client's own listener, which fails the unconfirmed just as a nack does.
    channel.prependListener('close', () => (this.open = false));
    // A message that no queue takes is returned first, and then confirmed all the same.
    channel.on('return', ({ properties }) => this.#returned.add(properties.messageId));
  }

  /** Gives the message's error, or nothing if its queues have it. */
  async publish(message: Message): Promise<Error | undefined> {
    const { exchange, routingKey, id, type, body, trace, properties } = message;
    const options = {
      contentType: STRUCTURED_TYPE,
      type,
      headers: trace,
      ...properties,
      mandatory: true,
      persistent: true,
      messageId: id,
    };
    const rejection = await new Promise<Rejection | undefined>((settle) => {
      this.channel.publish(exchange, routingKey, Buffer.from(body), options, (error: unknown) => {
        const returned = this.#returned.delete(id);
        if (!this.open) settle({ kind: 'closed', cause: this.#closedBy });
        else if (error) settle({ kind: 'nacked' });
        else settle(returned ? { kind: 'returned' } : undefined);
      });
    });
    return rejection && classify(rejection, message);
  }
}
