import { z } from 'zod';
import { BROKERS, clientOptionsBut } from '#clients';
import { type OptionsOf, setting } from '#core/config';
import { sourceOption } from '../cloud-event.js';
import { allowDataLossOption } from '../may-lose.js';
import { routingOption } from '../routing/option.js';
import { TOPIC } from './topic.js';

/** The client's options that the promises rest on, under each of their names, and why. */
const FIXED: readonly (readonly [names: readonly string[], why: string])[] = [
  [['bootstrap.servers', 'metadata.broker.list'], 'The option brokers names the cluster'],
  [['topic'], 'The option topic names the topic'],
  [['acks', 'request.required.acks'], 'Every in-sync replica has to confirm a message'],
  [['enable.idempotence'], 'The producer is always idempotent'],
  [['transactional.id'], 'The sink uses no transactions'],
  [['partition', 'partitioner', 'partitioner_cb'], 'The key decides the partition'],
  [
    ['dr_cb', 'dr_msg_cb', 'event_cb', 'delivery.report.only.error'],
    "The sink needs the client's reports",
  ],
  [['test.mock.num.brokers'], 'Messages would be confirmed without reaching Kafka'],
  [['kafkaJS'], 'The option client takes the names of librdkafka, such as "security.protocol"'],
];

const fields = {
  /** `host:port`, separated by commas. */
  brokers: setting(BROKERS),
  /** A name, a template such as `orders.{payload.region}`, or a function of the event. */
  topic: routingOption(TOPIC, true),
  source: sourceOption,
  /** Also publishes to a partition that has a single in-sync replica. */
  allowDataLoss: allowDataLossOption,
  /** librdkafka's properties, such as `security.protocol`. */
  client: clientOptionsBut(
    // librdkafka also takes a topic's properties with this prefix.
    (name) => FIXED.find(([names]) => names.includes(name.replace(/^topic\./, '')))?.[1],
  ),
};

export const kafkaOptions = z.strictObject(fields);

/** The options of `kafkaSink()`. */
export type KafkaOptions = OptionsOf<typeof fields>;
