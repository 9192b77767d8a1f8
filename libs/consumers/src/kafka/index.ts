import { z } from 'zod';
import {
  BROKERS,
  checkClients,
  checkKafkaTls,
  clientOptionsBut,
  resolveClientOptions,
} from '#clients';
import { type OptionsOf, parseOptions, resolveSetting, setting } from '#core/config';
import {
  Consumer,
  type ConsumerOptions,
  type InboxConsumer,
  type InboxDatabase,
} from '#inbox/consumers';
import { standaloneFields } from '#inbox/standalone';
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

export type KafkaConsumerOptions<Db extends InboxDatabase = InboxDatabase> = ConsumerOptions<Db> &
  OptionsOf<typeof fields>;

/** Reads a topic into an inbox. */
export function kafkaConsumer<Db extends InboxDatabase>(
  options: KafkaConsumerOptions<Db>,
): InboxConsumer {
  checkClients('kafka', 'The Kafka consumer');
  const settings = parseOptions(z.strictObject({ ...standaloneFields, ...fields }), options, []);
  const { topic, group = settings.inbox.home.consumer } = settings;
  const client = resolveClientOptions(settings.client, ['client']);
  checkKafkaTls(client.options, []);
  // The client's default would skip what was sent before the group first joined.
  const { 'auto.offset.reset': reset = 'earliest', ...given } = client.options;
  const config = {
    'client.id': 'ferrybox',
    ...given,
    'bootstrap.servers': resolveSetting(settings.brokers, BROKERS, ['brokers']).replace(/\s/g, ''),
    'group.id': group,
    'enable.auto.commit': true,
    'enable.auto.offset.store': false,
  };
  const NativeConsumer = loadConsumer();
  return new Consumer(settings, {
    name: 'Kafka',
    secrets: client.secrets,
    read: (session) =>
      readTopic(session, new NativeConsumer(config, { 'auto.offset.reset': reset }), topic),
  });
}
