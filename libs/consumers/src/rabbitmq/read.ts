import type { Channel, ConsumeMessage, SocketOptions } from 'amqplib';
import { openConnection } from '#clients/amqplib';
import { flawOf } from '#clients/rabbitmq';
import { pause, untilAborted, within } from '#core';
import type { Session } from '#inbox/consumers';
import { ANSWER_MS, FETCH_SIZE, STANDBY_MS } from '../shared.js';

/** Reads on one connection. Nothing is ever nacked: what is not acknowledged returns when it closes. */
export async function readQueue(
  session: Session,
  address: string,
  client: SocketOptions,
  queue: string,
): Promise<void> {
  const { intake } = session;
  const ended = new AbortController();
  const end = (cause?: unknown): void => ended.abort(cause ?? new Error('The connection closed'));
  const connection = await openConnection(address, client, end);
  const taking = new Set<Promise<void>>();
  let channel: Channel | undefined;

  function onMessage(message: ConsumeMessage | null): void {
    if (!message)
      return end(new Error('The server ended the subscription. Was the queue deleted?'));
    if (ended.signal.aborted) return;
    const { headers } = message.properties;
    // Not the redelivered flag: after a crash, a classic queue sets that on its whole backlog.
    const redelivered = Number(headers?.['x-delivery-count']) > 0;
    const taken = intake
      .take({ body: message.content, headers }, { redelivered })
      .then(() => channel?.ack(message))
      // The consumer has stopped or the channel is closed. Either way, the message comes again.
      .catch(end)
      .finally(() => taking.delete(taken));
    taking.add(taken);
  }

  async function subscribe(): Promise<void> {
    const opened = (channel = await connection.model.createChannel());
    // The server closes a channel that has held a message for longer than its consumer_timeout.
    opened.on('error', end);
    await opened.prefetch(FETCH_SIZE);
    await within(ANSWER_MS, opened.checkQueue(queue));
    const flaw = await flawOf(connection.model, queue);
    if (flaw) session.alarm(flaw.message);

    // A second consumer would get every other message. Quorum queues ignore the exclusive flag,
    // so replicas take turns to look. A consumer is counted until its messages are back in the queue.
    const isFree = async (): Promise<boolean> =>
      (await within(ANSWER_MS, opened.checkQueue(queue))).consumerCount === 0;
    const claim = async (): Promise<boolean> => {
      if (!(await isFree())) return false;
      await within(ANSWER_MS, opened.consume(queue, onMessage));
      return true;
    };
    while (!((await isFree()) && (await intake.parked.inTurn(claim)))) {
      session.report('standby');
      await pause(STANDBY_MS, ended.signal);
      ended.signal.throwIfAborted();
    }
    session.report('consuming');
  }

  try {
    const forever = subscribe().then(() => new Promise(() => undefined));
    await untilAborted(intake.signal, untilAborted(ended.signal, forever));
  } catch (error) {
    end(error);
    session.lost(error);
    throw error;
  } finally {
    await Promise.all(taking);
    // Its answer comes after the server has read the acknowledgements.
    if (channel) await within(ANSWER_MS, channel.close()).catch(() => undefined);
    connection.destroy();
  }
}
