import type { Config } from '#clients/kafka';

/** The producer's properties: defaults, then the user's, then those that the promises rest on. */
export function producerConfig(brokers: string, client: Config): Config {
  return {
    'client.id': 'ferrybox',
    // A wave is queued at once and nothing follows until it is confirmed, so waiting gains little.
    'linger.ms': 1,
    // Without a limit, the client hides a cause such as "not enough in-sync replicas" in a timeout.
    retries: 3,
    // A mistyped name would make a topic that nobody reads, with a single replica.
    'allow.auto.create.topics': false,
    ...client,
    'bootstrap.servers': brokers.replace(/\s/g, ''),
    'enable.idempotence': true,
    acks: 'all',
    // The Java client's. librdkafka's default would put a key in another partition.
    partitioner: 'murmur2_random',
    dr_cb: true,
  };
}
