import { z } from 'zod';
import { BROKERS, checkKafkaTls, clientOptionsBut, resolveClientOptions } from '#clients';
import { type OptionsOf, resolveSetting, setting } from '#core/config';
import type { DataLayer } from '#core/writer';
import type { ConsumerOptions, InboxConsumer } from '#inbox/consumers';
import { createConsumer } from '../shared.js';
import { loadConsumer } from './client.js';
import { readTopic } from './read.js';

const OWN_OFFSETS = 'The consumer commits an offset once its message is handled or parked';
const RESERVED = new Map([
  ['bootstrap.servers', 'The option brokers names the cluster'],
  ['metadata.broker.list', 'The option brokers names the cluster'],
  ['group.id', 'The option group names the group'],
  ['enable.auto.commit', OWN_OFFSETS],
  ['enable.auto.offset.store', OWN_OFFSETS],
  ['kafkaJS', 'The option client takes the names of librdkafka, such as "security.protocol"'],
]);

const fields = {
  /** `host:port`, separated by commas. */
  brokers: setting(BROKERS),
  topic: z.string().regex(/^[\w.-]{1,249}$/, 'must be 1 to 249 letters, digits, ".", "_" or "-"'),
  /** The consumer group. Default: the inbox's `consumer`. */
  group: z.string().min(1).optional(),
  /** librdkafka's properties, such as `security.protocol`. */
  client: clientOptionsBut((name) => RESERVED.get(name)),
};

/** The options of `kafkaConsumer()`. */
export type KafkaConsumerOptions<Db extends DataLayer = DataLayer> = ConsumerOptions<Db> &
  OptionsOf<typeof fields>;

/** Reads a topic into an inbox. */
export function kafkaConsumer<Db extends DataLayer>(
  options: KafkaConsumerOptions<Db>,
): InboxConsumer {
  return createConsumer('Kafka', z.object(fields), options, (settings) => {
    const { topic, group = settings.inbox.home.consumer } = settings;
    const client = resolveClientOptions(settings.client, ['client']);
    checkKafkaTls(client.options, []);
    const brokers = resolveSetting(settings.brokers, BROKERS, ['brokers']);
    // The client's default would skip what was sent before the group first joined.
    const { 'auto.offset.reset': reset = 'earliest', ...given } = client.options;
    const config = {
      'client.id': 'ferrybox',
      ...given,
      'bootstrap.servers': brokers.replace(/\s/g, ''),
      'group.id': group,
      'enable.auto.commit': true,
      'enable.auto.offset.store': false,
    };
    const NativeConsumer = loadConsumer();
    return {
      secrets: client.secrets,
      read: (session) =>
        readTopic(session, new NativeConsumer(config, { 'auto.offset.reset': reset }), topic),
    };
  });
}
