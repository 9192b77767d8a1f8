import type { ClientError } from '#clients/kafka';
import { Outage, Refusal } from '#core/sink';

// Positive codes are the Kafka protocol's, and negative ones librdkafka's.
const REFUSED: Readonly<Record<number, string>> = {
  10: `Raise the topic's max.message.bytes and the client option "message.max.bytes"`,
  18: "Raise the topic's segment.bytes",
  87: 'A compacted topic needs every event to have a key, and a broker may check schemas',
};

const NO_TOPIC = 'Create the topic';
const NO_REPLICAS = "Bring back enough brokers for the topic's min.insync.replicas";
const NO_BROKER = 'Check the brokers, and the network to them';

const OUT_OF_ORDER: Readonly<Record<number, string>> = {
  [-195]: NO_BROKER, // transport
  [-192]: NO_BROKER, // message timed out
  [-190]: NO_TOPIC, // unknown partition
  [-188]: NO_TOPIC,
  3: NO_TOPIC,
  5: NO_BROKER, // no leader
  6: NO_BROKER, // not the leader
  7: NO_BROKER, // the replicas did not confirm in time
  17: 'Name a topic that producers may write to',
  19: NO_REPLICAS,
  20: NO_REPLICAS,
  29: 'Allow this user to write to the topic',
  31: 'Allow this user idempotent writes to the cluster',
  32: "Check this machine's clock against the brokers'",
  56: "Check the brokers' disks",
};

/** The outages that say nothing about other topics. */
const OF_ONE_TOPIC = [-190, -188, 3, 17, 19, 20, 29];

/** Tells a message that the topic will never take from a cluster that takes none. `only` is whether all events have this topic. */
export function classify({ code = 0, message }: ClientError, topic: string, only: boolean): Error {
  const what = `Kafka did not take a message for the topic "${topic}" (${message})`;
  const remedy = REFUSED[code] ?? OUT_OF_ORDER[code];
  if (remedy === undefined) return new Error(what);
  if (!only && OF_ONE_TOPIC.includes(code)) return new Error(`${what}. ${remedy}.`);
  return new (code in REFUSED ? Refusal : Outage)(`${what}. ${remedy}.`);
}
