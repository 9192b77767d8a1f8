import type { Link } from '#clients';
import { cutBySize } from '#core';
import { type DueEvent, Outage, type StoredEvent, type WriteContext } from '#core/sink';

/** Publishes events that share no key. Gives, for each, its error or nothing if it was confirmed. */
type Publish<Client> = (
  client: Client,
  wave: readonly DueEvent[],
) => Promise<readonly (Error | undefined)[]>;

// Bounds what the client buffers and the server queues, and what a timeout can waste.
const WAVE_BYTES = 8 * 1024 * 1024;
// No wave begins after this share of a call's time, so that the call ends with none in doubt.
const TIME_FOR_WAVES = 0.75;
const MOST_REMEMBERED = 20_000;

/** The same on a retry, and different after a reset or for another destination or outbox. */
export function deliveryId(event: DueEvent, { outboxId, firstName }: WriteContext): string {
  return [outboxId, encodeURIComponent(firstName), event.id, event.generation].join('/');
}

/**
 * Sends batches to a broker that takes or rejects each message on its own. It remembers what was
 * confirmed in a call that then failed, so halving that batch neither repeats it nor starts over.
 */
export class WaveSender<Client> {
  readonly #confirmed = new Set<string>();

  constructor(private readonly link: Pick<Link<Client>, 'use'>) {}

  send(
    events: readonly DueEvent[],
    context: WriteContext,
    publish: Publish<Client>,
  ): Promise<void> {
    // The time that it takes to connect is part of the call's.
    const lastWaveAt = performance.now() + context.timeoutMs * TIME_FOR_WAVES;
    return this.link.use(context.signal, async (client) => {
      const ids = new Map(events.map((event) => [event, deliveryId(event, context)]));
      const idOf = (event: DueEvent): string => ids.get(event) as string;
      const owed = events.filter((event) => !this.#confirmed.has(idOf(event)));

      for (const [index, wave] of inWaves(owed).flatMap(splitByBytes).entries()) {
        context.signal.throwIfAborted();
        if (index > 0 && performance.now() > lastWaveAt) {
          throw new Error(
            `A batch of ${events.length} needs more than ${context.timeoutMs} ms, as each event waits for the one before it of its key. The rest follows in smaller batches. If this is common, lower batchSize`,
          );
        }
        const errors = await publish(client, wave);
        for (const [position, event] of wave.entries()) {
          if (!errors[position]) this.#remember(idOf(event));
        }
        const error = errors.find((one) => one instanceof Outage) ?? errors.find(Boolean);
        if (error) throw error;
      }
      for (const id of ids.values()) this.#confirmed.delete(id);
    });
  }

  #remember(id: string): void {
    this.#confirmed.add(id);
    if (this.#confirmed.size <= MOST_REMEMBERED) return;
    const [oldest = id] = this.#confirmed;
    this.#confirmed.delete(oldest);
  }
}

/**
 * Splits a batch so that no wave has two events of one key. A broker that takes or rejects each
 * message on its own keeps key order if it is sent a wave only once it has confirmed the last.
 */
export function inWaves<Event extends StoredEvent>(events: readonly Event[]): Event[][] {
  const waves: Event[][] = [];
  const next = new Map<string, number>();
  for (const event of events) {
    const index = event.key === null ? 0 : (next.get(event.key) ?? 0);
    if (event.key !== null) next.set(event.key, index + 1);
    (waves[index] ??= []).push(event);
  }
  return waves;
}

const splitByBytes = (wave: readonly DueEvent[]): DueEvent[][] =>
  cutBySize(wave, WAVE_BYTES, ({ payloadJson }) => Buffer.byteLength(payloadJson));

/** For a `Publish` that sends each message by itself. */
export async function errorsOf(sent: readonly Promise<unknown>[]): Promise<(Error | undefined)[]> {
  const results = await Promise.allSettled(sent);
  return results.map((one) => (one.status === 'rejected' ? (one.reason as Error) : undefined));
}
