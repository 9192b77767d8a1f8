import { z } from 'zod';
import { setting, type SettingRule } from '#core/config/setting.js';
import { clientOptions } from '../client-options.js';
import { sourceOption } from '../cloud-event.js';

export const BROKERS: SettingRule = {
  test: (list) =>
    list.split(',').every((broker) => {
      const port = Number(/^(?:[\w.-]+|\[[\da-f:.]+\]):(\d+)$/i.exec(broker.trim())?.[1]);
      return port >= 1 && port <= 65_535;
    }),
  wanted: 'a list such as kafka-1:9092,kafka-2:9092',
};

/** The client's options that the promises rest on, under each of their names, and why. */
const FIXED: readonly (readonly [names: readonly string[], why: string])[] = [
  [['bootstrap.servers', 'metadata.broker.list'], 'the option brokers names the cluster'],
  [['topic'], 'the option topic names the topic'],
  [['acks', 'request.required.acks'], 'every in-sync replica has to confirm a message'],
  [['enable.idempotence'], 'the producer is always idempotent'],
  [['transactional.id'], 'the sink uses no transactions'],
  [['partition', 'partitioner', 'partitioner_cb'], 'the key decides the partition'],
  [
    ['dr_cb', 'dr_msg_cb', 'event_cb', 'delivery.report.only.error'],
    "the sink needs the client's reports",
  ],
  [['test.mock.num.brokers'], 'messages would be confirmed without reaching Kafka'],
  [['kafkaJS'], 'client takes the names of librdkafka, such as "security.protocol"'],
];

export const kafkaOptions = z.strictObject({
  /** `host:port`, separated by commas. */
  brokers: setting(BROKERS),
  topic: z
    .string()
    .regex(
      /^(?!\.\.?$)[\w.-]{1,249}$/,
      'must be 1 to 249 letters, digits, ".", "_" or "-", and not "." or ".."',
    ),
  source: sourceOption,
  /** librdkafka's properties, such as `security.protocol`. */
  client: clientOptions.superRefine((client, context) => {
    for (const name of Object.keys(client)) {
      // librdkafka also takes a topic's properties with this prefix.
      const why = FIXED.find(([names]) => names.includes(name.replace(/^topic\./, '')))?.[1];
      if (why === undefined) continue;
      context.addIssue({ code: 'custom', path: [name], message: `must be left out: ${why}` });
    }
  }),
});

export type KafkaOptions = z.input<typeof kafkaOptions>;
