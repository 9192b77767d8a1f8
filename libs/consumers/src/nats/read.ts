import { jetstream } from '@nats-io/jetstream';
import { millis, type NodeConnectionOptions } from '@nats-io/transport-node';
import { dial } from '#clients/nats';
import { within } from '#core';
import type { Session } from '#inbox/consumers';
import { ANSWER_MS, whileAlive } from '../shared.js';
import { ensureDurable } from './durable.js';

// The shortest that the client allows. A stop waits for it, so that no message is left in the air.
const PULL_MS = 1000;

/** Reads on one connection. The server hands out one message at a time, to whichever replica asks. */
export async function readStream(
  session: Session,
  options: NodeConnectionOptions,
  stream: string,
  durable: string,
): Promise<void> {
  const { intake } = session;
  const connection = await dial(options);
  try {
    const { ack_wait: ackWait = 0 } = await ensureDurable(connection, stream, durable);
    const consumer = await jetstream(connection).consumers.get(stream, durable);
    session.report('consuming');

    while (!intake.signal.aborted) {
      const message = await within(PULL_MS + ANSWER_MS, consumer.next({ expires: PULL_MS }));
      if (!message) {
        // A pull also ends without a word when the connection does.
        await within(ANSWER_MS, connection.flush());
        continue;
      }
      const taken = intake.take(
        { body: message.data, headers: message.headers },
        { redelivered: message.redelivered },
      );
      await whileAlive(taken, millis(ackWait) / 3, () => message.working()).then(
        () => message.ack(),
        // The consumer has stopped, and the next replica need not wait for ack_wait.
        () => message.nak(),
      );
    }
    await within(ANSWER_MS, connection.flush());
  } finally {
    await within(ANSWER_MS, connection.close()).catch(() => undefined);
  }
}
