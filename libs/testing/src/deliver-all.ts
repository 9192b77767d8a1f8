import { z } from 'zod';
import { RELAY_HANDLE, type RelayHandle } from '#core';
import { inOutbox, invalidConfig, milliseconds, parseOptions } from '#core/config';
import type { DestinationOptions, FerryboxOptions, Relay } from '#relay';
import { untilDelivered } from './until-delivered.js';

/** A Nest application, or a compiled testing module, that imports `FerryboxRelayModule`. */
export interface NestApplication {
  get(token: symbol, options: { strict: false }): unknown;
}

/** The options of `deliverAll()`. */
export interface DeliverOptions {
  /** When to give up. Default 10,000. */
  readonly timeoutMs?: number;
  /** Also delivers what is scheduled up to this time, in the order of the times. */
  readonly until?: Date;
}

const deliverOptions = z.strictObject({
  timeoutMs: milliseconds.default(10_000),
  until: z.date().optional(),
});

/**
 * Resolves when a relay has delivered everything, including follow-up events. It does not wait for
 * back-offs. It rejects with the errors when every remaining delivery has failed or has had three
 * errors. If you pass options, it runs a relay until then.
 */
export async function deliverAll(
  target: FerryboxOptions | Relay | NestApplication,
  options: DeliverOptions = {},
): Promise<void> {
  const limits = parseOptions(deliverOptions, options, ['deliverAll']);
  const running = 'get' in Object(target) ? relayOf(target as NestApplication) : target;
  if (RELAY_HANDLE in Object(running)) return untilAllDelivered(running, limits);

  // Loaded here, so that a unit test never loads it.
  const { startRelay } = await import('#relay');
  const relay = await startRelay({
    logLevel: 'silent',
    ...withAllFollowUps(target as FerryboxOptions),
    http: undefined,
    admin: undefined,
    shutdownTimeoutMs: 1000,
  });
  try {
    await untilAllDelivered(relay, limits);
  } finally {
    await relay.stop();
  }
}

/** A test appends first and registers its destinations here, so what it appended is no old history. */
function withAllFollowUps(options: FerryboxOptions): FerryboxOptions {
  const destinations = Object.entries(options.destinations ?? {}).map(
    ([name, one]): [string, DestinationOptions] => [
      name,
      one.sink === 'projection' && one.followUps !== false ? { ...one, followUps: 'history' } : one,
    ],
  );
  return { ...options, destinations: Object.fromEntries(destinations) };
}

/** A handler may append to another outbox, so several are gone over until none is owed anything. */
async function untilAllDelivered(
  relay: object,
  limits: z.output<typeof deliverOptions>,
): Promise<void> {
  const handles = (relay as Record<typeof RELAY_HANDLE, RelayHandle[]>)[RELAY_HANDLE];
  const giveUpAt = performance.now() + limits.timeoutMs;
  for (let again = true; again;) {
    again = false;
    for (const handle of handles) {
      const waited = await untilDelivered(handle, { ...limits, giveUpAt }).catch(
        (error: unknown) => {
          throw inOutbox(handle.outbox, error);
        },
      );
      again ||= waited && handles.length > 1;
    }
  }
}

function relayOf(app: NestApplication): Relay {
  let find: () => Relay | undefined;
  try {
    find = app.get(RELAY_HANDLE, { strict: false }) as typeof find;
  } catch {
    throw invalidConfig(
      'the application has no relay. Import FerryboxRelayModule, or pass the options',
    );
  }
  const relay = find();
  if (relay) return relay;
  throw invalidConfig('the application\'s relay has not started. Call "await app.init()" first');
}
