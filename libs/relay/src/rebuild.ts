import { setTimeout as sleep } from 'node:timers/promises';
import { quote } from '#core';
import { invalidConfig } from '#core/config';
import { openStore } from '#store';
import { ProjectionSource, type RebuildProgress } from '#store/delivering';
import { checkOptions, type FerryboxOptions } from './options.js';

const POLL_MS = 250;
const FAILED_LOOKS = 60;

/**
 * Asks the relays to empty a projection and replay its history. It yields the progress, from when the
 * request is stored until the rebuild ends. Leaving the loop early does not stop the rebuild.
 */
export async function* rebuild(
  options: FerryboxOptions,
  destination: string,
): AsyncGenerator<RebuildProgress, void> {
  const { config } = checkOptions(options);
  const projections = config.destinations.filter(({ sink }) => sink === 'projection');
  const projection = projections.find(({ name }) => name === destination);
  if (!projection) {
    const known = projections.map(({ name }) => name).join(', ') || 'none';
    throw invalidConfig(
      `${quote(destination)} is not a projection. Name one (there are: ${known}), or use "ferrybox redrive" to refill any other destination`,
    );
  }

  const outbox = openStore(config);
  const source = new ProjectionSource(outbox, destination);
  try {
    await outbox.check();
    if (!(await source.requestRebuild(projection.allowPruned)))
      throw invalidConfig(`${quote(destination)} is not registered yet. Run "ferrybox migrate"`);

    let total: number | undefined;
    for (let failures = 0; ;) {
      const startedAt = performance.now();
      const look = await source
        .rebuildProgress(projection.onFailure === 'hold', total)
        .catch((error: unknown) => {
          if (++failures === FAILED_LOOKS) throw error;
        });
      if (look) {
        failures = 0;
        total = look.state === 'replaying' ? look.total : undefined;
        yield look;
        if (look.state === 'done' || look.state === 'failed') return;
      }
      await sleep(look ? Math.max(POLL_MS, 4 * (performance.now() - startedAt)) : 1000);
    }
  } finally {
    await outbox.close();
  }
}
