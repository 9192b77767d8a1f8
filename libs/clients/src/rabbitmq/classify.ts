import { quote } from '#core';
import { Outage, Refusal } from '#core/sink';

/** Why a message did not get into its queues. */
export type Rejection =
  | { readonly kind: 'returned' | 'nacked' }
  | { readonly kind: 'closed'; readonly cause: Error | undefined };

export interface Target {
  readonly exchange: string;
  readonly routingKey: string;
  /** Whether every event has this routing key. */
  readonly fixed: boolean;
}

/** No queue took a message whose routing key depends on its event. */
export class Unrouted extends Error {}

// AMQP's reply codes.
const ACCESS_REFUSED = 403;
export const NOT_FOUND = 404;
export const RESOURCE_LOCKED = 405;
export const PRECONDITION_FAILED = 406;

/** Bindings, queue limits and topic rights go by routing key, and say nothing about other types. */
export function classify(rejection: Rejection, target: Target): Error {
  const where = `the routing key ${quote(target.routingKey)} on the exchange ${quote(target.exchange)}`;
  switch (rejection.kind) {
    case 'returned': {
      const message = `No queue is bound for ${where}. Bind one, or narrow the destination's types`;
      return target.fixed ? new Outage(message) : new Unrouted(message);
    }
    case 'nacked':
      return new Error(
        `A queue for ${where} rejected a message, probably because it is full or down. Consume from it, or raise its limits`,
      );
    case 'closed':
      return classifyClose(rejection.cause, where);
  }
}

function classifyClose(cause: (Error & { code?: unknown }) | undefined, where: string): Error {
  if (cause?.code === PRECONDITION_FAILED && /message size \d+ is larger/.test(cause.message)) {
    return new Refusal(
      "The message is larger than RabbitMQ's max_message_size. Raise that, and re-drive the event",
      { cause },
    );
  }
  if (cause?.code === NOT_FOUND) {
    return new Outage('The exchange does not exist. Declare it', { cause });
  }
  if (cause?.code === ACCESS_REFUSED) {
    const message = `The RabbitMQ user may not publish with ${where}. Grant it write access`;
    return cause.message.includes('access to topic')
      ? new Error(message, { cause })
      : new Outage(message, { cause });
  }
  // If the server is gone, the next call finds that out.
  return new Error('The channel to RabbitMQ closed before a message was confirmed', { cause });
}

export function blocked(reason: string): Outage {
  return new Outage(
    `RabbitMQ has blocked publishers: ${reason}. Delivery resumes when its alarm clears`,
  );
}

/** The client drops the server's reason for turning down a virtual host. */
export function explainHandshake(error: unknown): unknown {
  if (!(error instanceof Error && error.message.includes('Expected ConnectionOpenOk')))
    return error;
  return new Error(
    'RabbitMQ refused access to the virtual host. Check that it exists, that the user has rights in it, and that its connection limit is not reached',
  );
}
