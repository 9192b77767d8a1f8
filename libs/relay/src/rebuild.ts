import type { FerryboxOptions } from '#options';
import { rebuildProjection } from '#projection';
import type { RebuildProgress } from '#store/delivering';
import { checkOptions } from './options.js';

/**
 * Has the relays empty a projection and replay its history. It reports once the request is stored,
 * and then until the rebuild ends. Leaving the loop early does not stop the rebuild.
 */
export async function* rebuild(
  options: FerryboxOptions,
  destination: string,
): AsyncGenerator<RebuildProgress, void> {
  yield* rebuildProjection(checkOptions(options).config, destination);
}
