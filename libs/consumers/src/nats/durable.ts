import {
  AckPolicy,
  type ConsumerConfig,
  DeliverPolicy,
  JetStreamApiCodes,
  JetStreamApiError,
  jetstreamManager,
} from '@nats-io/jetstream';
import { nanos, type NatsConnection } from '@nats-io/transport-node';
import { quote } from '#core';

/** How long the message of a replica that died waits before another gets it. */
const ACK_WAIT_MS = 10_000;

const NEEDED = {
  ack_policy: AckPolicy.Explicit,
  // With more, later messages pass one that waits to be delivered again.
  max_ack_pending: 1,
  // With a limit, the server gives up on a message without a word.
  max_deliver: -1,
};

/** Creates the durable consumer if it is missing, and turns down one that could lose or reorder. */
export async function ensureDurable(
  connection: NatsConnection,
  stream: string,
  durable: string,
): Promise<ConsumerConfig> {
  const { consumers } = await jetstreamManager(connection, { checkAPI: false });
  const { config } = await consumers.info(stream, durable).catch((error: unknown) => {
    if (!(error instanceof JetStreamApiError && error.code === JetStreamApiCodes.ConsumerNotFound))
      throw error;
    return consumers.add(stream, {
      ...NEEDED,
      durable_name: durable,
      deliver_policy: DeliverPolicy.All,
      ack_wait: nanos(ACK_WAIT_MS),
    });
  });

  const wrong = Object.entries({ ...NEEDED, headers_only: undefined })
    .filter(([name, value]) => (config[name as keyof ConsumerConfig] || undefined) !== value)
    .map(([name, value = false]) => `${name} to ${String(value)}`);
  if (wrong.length === 0) return config;
  throw new Error(
    `The durable consumer ${quote(durable)} could lose messages or deliver them out of order. Set its ${wrong.join(' and ')}, or name a new one`,
  );
}
