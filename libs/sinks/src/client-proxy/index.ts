import { parseOptions } from '#core/config/setting.js';
import type { Sink } from '#core/sink.js';
import { sourceOf } from '../cloud-event.js';
import { inWaves } from '../waves.js';
import { Caller, type ClientProxyLike } from './caller.js';
import { type CloudEvent, toCloudEventObject } from './message.js';
import { type ClientProxyOptions, clientProxyOptions } from './options.js';

export type { ClientProxyLike, ClientProxyOptions, CloudEvent };

const MODES = {
  emit: { method: 'emit', batchSize: 100, concurrency: 1 },
  // One event a call, so that a slow or failing handler makes no other event repeat.
  request: { method: 'send', batchSize: 1, concurrency: 16 },
} as const;

/**
 * Passes each event to a Nest `ClientProxy` as a CloudEvent. Over TCP, Redis, NATS and MQTT at
 * QoS 0, only `mode: 'request'` shows that it arrived. The application closes the client.
 */
export function clientProxySink(client: ClientProxyLike, options: ClientProxyOptions = {}): Sink {
  const parsed = parseOptions(clientProxyOptions, options, []);
  const { pattern = ({ type }: CloudEvent): string => type, message: wrap } = parsed;
  const { method, batchSize, concurrency } = MODES[parsed.mode];
  const caller = new Caller(client, parsed.closeWhenSilent);

  return {
    batchSize,
    concurrency,
    timeoutMs: 8000,
    async write(events, { outboxId, signal }) {
      const source = sourceOf(parsed.source, outboxId);
      // All are made before any is sent, so that an event which is refused here repeats no other.
      const waves = inWaves(events).map((wave) =>
        wave.map((stored) => {
          const event = toCloudEventObject(stored, source);
          return {
            to: typeof pattern === 'function' ? pattern(event) : pattern,
            message: wrap ? wrap(event) : event,
          };
        }),
      );

      await caller.connect(signal);
      for (const wave of waves) {
        // Each is waited for, or it would outlive the call and its deadline.
        const results = await Promise.allSettled(
          wave.map(({ to, message }) => caller.call(method, to, message, signal)),
        );
        for (const result of results) if (result.status === 'rejected') throw result.reason;
      }
    },
  };
}
