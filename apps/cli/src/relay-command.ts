import type { FerryboxOptions, Relay } from 'ferrybox/relay';
import { describeError } from '#core';
import { invalidConfig, parseDeployment } from '#core/config';
import { jsonLogger } from '#core/json-logger';
import { type ConfigFlags, loadConfig } from './config-file.js';

export async function relayCommand(flags: ConfigFlags): Promise<void> {
  // Listening from the start, so that a signal during start-up also ends in an orderly stop.
  const signalled = new Promise((resolve) => process.on('SIGTERM', resolve).on('SIGINT', resolve));

  const options = await loadConfig(flags);
  if (!options) {
    throw invalidConfig(
      'a relay needs destinations. List them in ferrybox.config.json, which "ferrybox init" writes, or name a file with --config',
    );
  }
  const starting = import('ferrybox/relay').then(({ startRelay }) => startRelay(options));
  if (options.outboxes) {
    let reloads: Promise<unknown> = starting.catch(() => undefined);
    process.on('SIGHUP', () => {
      reloads = reloads.then(() => reload(starting, flags, options));
    });
  }
  const relay = await starting;
  await signalled;
  await relay.stop();
}

/** Takes the outboxes from the file as it is now. A mistake in it must not end the relay. */
async function reload(
  running: Promise<Relay>,
  flags: ConfigFlags,
  { logger: given, logLevel }: FerryboxOptions,
): Promise<void> {
  const logger = given ?? jsonLogger(logLevel);
  try {
    const { outboxes } = parseDeployment((await loadConfig(flags)) ?? {});
    if (!outboxes)
      throw invalidConfig(
        'the configuration no longer has the option "outboxes". Put it back, or restart the relay',
      );
    await (await running).setOutboxes(Object.fromEntries(outboxes));
    logger.info({ outboxes: outboxes.size }, 'outboxes reloaded');
  } catch (error) {
    logger.error({ error: describeError(error) }, 'cannot reload the outboxes');
  }
}
