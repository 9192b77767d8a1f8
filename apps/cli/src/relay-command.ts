import { invalidConfig } from '#core/config';
import { loadConfig } from './config-file.js';

export async function relayCommand({ config }: { config?: string }): Promise<void> {
  // Listening from the start, so that a signal during start-up also ends in an orderly stop.
  const signalled = new Promise((resolve) => process.on('SIGTERM', resolve).on('SIGINT', resolve));

  const options = await loadConfig(config);
  if (!options) {
    throw invalidConfig(
      'a relay needs destinations. List them in ferrybox.config.json, which "ferrybox init" writes, or name a file with --config',
    );
  }
  const { startRelay } = await import('ferrybox/relay');
  const relay = await startRelay(options);
  await signalled;
  await relay.stop();
}
