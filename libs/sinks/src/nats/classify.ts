import { JetStreamApiError } from '@nats-io/jetstream';
import {
  InvalidArgumentError,
  NoRespondersError,
  PermissionViolationError,
} from '@nats-io/transport-node';
import { quote } from '#core';
import { Outage, Refusal } from '#core/sink';

// JetStream's `err_code`s.
const MESSAGE_TOO_LARGE = 10054;
const STORE_FAILED = 10077;
const ACCOUNT_OR_SERVER_FULL = [10002, 10023];

export function noStream(subject: string): Error {
  return new Error(
    `No JetStream stream takes the subject ${quote(subject)}. Add it to a stream's subjects, or take its type out of the destination's types`,
  );
}

/**
 * Streams and rights go by subject, so most errors say nothing about other types, and are left to
 * be retried. So is a lost connection: if the server is gone, the next call finds that out.
 */
export function classify(error: unknown, subject: string): Error {
  if (findCause(error, NoRespondersError)) return noStream(subject);

  const denied = findCause(error, PermissionViolationError);
  if (denied?.operation === 'subscription') {
    return new Outage(
      'The NATS user may not receive acknowledgements. Let it subscribe to "_INBOX.>", or set client.inboxPrefix',
      { cause: denied },
    );
  }
  if (denied) return new Error(`The NATS user may not publish to ${quote(subject)}. Allow it`);

  if (findCause(error, InvalidArgumentError)?.message.includes('max_payload')) {
    return new Refusal(
      "The message is larger than the NATS server's max_payload. Raise that, and re-drive the event.",
    );
  }
  const answer = findCause(error, JetStreamApiError);
  if (answer) return classifyAnswer(answer, subject);
  return new Error(`NATS did not acknowledge a message to ${quote(subject)}`, { cause: error });
}

function classifyAnswer(cause: JetStreamApiError, subject: string): Error {
  const stream = `The stream for ${quote(subject)}`;
  if (cause.code === MESSAGE_TOO_LARGE) {
    return new Refusal(
      `${stream} has a max_msg_size below this message's size. Raise that, and re-drive the event.`,
    );
  }
  // One code stands for a stream at its limit and for a failing disk.
  if (cause.code === STORE_FAILED && /^maximum .* exceeded/.test(cause.message)) {
    return new Error(`${stream} is full. Consume from it, or raise its limits`, { cause });
  }
  if (cause.code === STORE_FAILED || ACCOUNT_OR_SERVER_FULL.includes(cause.code)) {
    return new Outage(
      "JetStream cannot store messages. Check its disk, and the server's and the account's limits",
      { cause },
    );
  }
  return new Error(`${stream} rejected a message`, { cause });
}

export function findCause<Kind>(
  error: unknown,
  kind: new (...args: never[]) => Kind,
): Kind | undefined {
  if (error instanceof kind) return error;
  const { cause } = Object(error) as { cause?: unknown };
  return cause === undefined ? undefined : findCause(cause, kind);
}
