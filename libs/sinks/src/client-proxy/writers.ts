import { type Connector, Links } from '#clients';
import type { Sink, StoredEvent, WriteContext } from '#core/sink';
import { errorsOf, inWaves, WaveSender } from '../wave-sender.js';
import type { Caller } from './caller.js';
import type { Outgoing } from './message.js';

/** The sink's own way to a broker, which it has opened through the application's client. */
interface BrokerLine {
  /** Resolves once the broker has the event safely. */
  publish(outgoing: Outgoing): Promise<void>;
  close(): Promise<unknown>;
}

export type Broker = Omit<Connector<BrokerLine>, 'destroy'>;

type Address = (event: StoredEvent, context: WriteContext) => Outgoing;

/** Writes with the client's own `send` or `emit`. */
export function throughClient(
  caller: Caller,
  address: Address,
  call: (outgoing: Outgoing, signal: AbortSignal) => Promise<unknown>,
): Sink['write'] {
  return async (events, context) => {
    // All are made before any is sent, so that an event which is refused here repeats no other.
    const waves = inWaves(events).map((wave) => wave.map((event) => address(event, context)));
    await caller.connect(context.signal);
    for (const wave of waves) {
      // Each is waited for, or it would outlive the call and its deadline.
      const results = await Promise.allSettled(wave.map((one) => call(one, context.signal)));
      for (const result of results) if (result.status === 'rejected') throw result.reason;
    }
  };
}

/** Writes on lines of the sink's own to the client's broker. */
export function throughBroker(
  caller: Caller,
  address: Address,
  broker: Broker,
): Pick<Sink, 'write' | 'close'> {
  const lines = new Links<BrokerLine>({
    ...broker,
    // A silent broker would never answer the goodbye.
    destroy: (line) => void line.close().catch(() => undefined),
  });
  const sender = new WaveSender<BrokerLine>(lines);

  return {
    async write(events, context) {
      await caller.connect(context.signal);
      await sender.send(events, context, (line, wave) =>
        errorsOf(wave.map(async (event) => line.publish(address(event, context)))),
      );
    },
    close: () => lines.close(),
  };
}
