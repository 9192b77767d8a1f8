import { BROKERS, checkKafkaTls, Links, resolveClientOptions } from '#clients';
import { loadProducer } from '#clients/kafka';
import { describeError, formatPath, type Path } from '#core';
import { invalidConfig, parseOptions, resolveSetting } from '#core/config';
import type { DueEvent, Sink, WriteContext } from '#core/sink';
import { brokerKeyOf } from '../broker-key.js';
import { sourceOf } from '../cloud-event.js';
import { Router } from '../routing/router.js';
import { WaveSender } from '../wave-sender.js';
import { producerConfig } from './config.js';
import { toMessage } from './message.js';
import { type KafkaOptions, kafkaOptions } from './options.js';
import { Producer } from './producer.js';
import { TOPIC } from './topic.js';

// A new producer can take a second to get its id from the cluster.
const MIN_PATIENCE_MS = 2000;

export function createSink(options: KafkaOptions, path: Path): Sink {
  const { brokers, source, client, topic, allowDataLoss } = parseOptions(
    kafkaOptions,
    options,
    path,
  );
  const { options: given, secrets } = resolveClientOptions(client, [...path, 'client']);
  checkKafkaTls(given, path);
  const config = producerConfig(resolveSetting(brokers, BROKERS, [...path, 'brokers']), given);

  const router = new Router(topic, TOPIC);
  const target = { topic: router.fixed, allowDataLoss };

  const NativeProducer = loadProducer();
  try {
    new NativeProducer(config);
  } catch (error) {
    throw invalidConfig(`${formatPath([...path, 'client'])}: ${describeError(error, secrets)}`);
  }

  // A broker rejects all the messages that travel together to a partition, so on a shared producer
  // one call's bad event could get another call's refused.
  const links = new Links<Producer>({
    server: 'Kafka',
    async connect(onLost) {
      const producer = new Producer(new NativeProducer(config), target, onLost);
      await producer.connect();
      return producer;
    },
    destroy: (producer) => producer.destroy(),
  });
  // Idempotence orders only what is accepted: the client goes on past a rejected message.
  const sender = new WaveSender<Producer>(links);

  function write(events: readonly DueEvent[], context: WriteContext): Promise<void> {
    const from = sourceOf(source, context.outboxId);
    // Less than the call has, so that silence is an outage and not a batch to be halved.
    const patienceMs = Math.max(Math.round(context.timeoutMs / 2), MIN_PATIENCE_MS);
    return sender.send(events, context, (producer, wave) =>
      producer.send(
        wave.map((event) =>
          toMessage(event, from, router.nameOf(event), brokerKeyOf(event, context)),
        ),
        patienceMs,
      ),
    );
  }

  return {
    batchSize: 500,
    // The client cannot ask whether the topic is compacted.
    lastWins: true,
    timeoutMs: 8000,
    secrets,
    write,
    close: () => links.close(),
  };
}
