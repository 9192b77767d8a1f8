import { Link, NATS_URL, readAddress, resolveClientOptions } from '#clients';
import { dial } from '#clients/nats';
import type { Path } from '#core';
import { parseOptions, resolveSetting } from '#core/config';
import { Refusal, type Sink } from '#core/sink';
import { sourceOf } from '../cloud-event.js';
import { Router } from '../routing/router.js';
import { deliveryId, WaveSender } from '../wave-sender.js';
import { type NatsOptions, natsOptions } from './options.js';
import { Publisher } from './publisher.js';
import { SUBJECT, subjectOf } from './subject.js';

export function createSink(options: NatsOptions, path: Path): Sink {
  const { url, prefix, subject, source, allowDataLoss, client } = parseOptions(
    natsOptions,
    options,
    path,
  );
  const given = resolveClientOptions(client, [...path, 'client']);
  const address = readAddress(resolveSetting(url, NATS_URL, [...path, 'url']), given.options, path);
  const router = subject === undefined ? undefined : new Router(subject, SUBJECT);
  const routed = router !== undefined && router.fixed === undefined;
  const link = new Link<Publisher>({
    server: 'NATS',
    async connect(onLost) {
      const connection = await dial(address.options);
      void connection.closed().then(onLost);
      return new Publisher(connection, { allowDataLoss, routed }, onLost);
    },
    destroy: (publisher) => publisher.close(),
  });
  const sender = new WaveSender(link);

  return {
    batchSize: 500,
    // Two, so that a key with many events, or a stream that is slow, does not take the only call.
    concurrency: 2,
    timeoutMs: 8000,
    secrets: [...address.secrets, ...given.secrets],
    write: (events, context) =>
      sender.send(events, context, async (publisher, wave) => {
        const messages = wave.map((event) => ({
          subject: router ? `${prefix}.${router.nameOf(event)}` : subjectOf(prefix, event.type),
          id: deliveryId(event, context),
          event,
          source: sourceOf(source, context.outboxId),
        }));
        const errors = await publisher.publish(messages, context.timeoutMs);
        // The client learns max_payload as it connects, and would go on refusing once that is raised.
        const tooLarge = errors[0] instanceof Refusal && errors[0].message.includes('max_payload');
        if (tooLarge && events.length === 1) publisher.retire();
        return errors;
      }),
    close: () => link.close(),
  };
}
