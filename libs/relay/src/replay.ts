import { setTimeout as sleep } from 'node:timers/promises';
import type { Destination } from '#core/config/destination.js';
import { only } from '#core/database/database.js';
import { storable } from '#core/database/encoding.js';
import { describeError } from '#core/describe-error.js';
import type { ReplayingSink, Sink } from '#core/sink.js';
import type { Source } from './source.js';

const LOCKED_ROW_PAUSE_MS = 100;

export const replays = (sink: Sink): sink is ReplayingSink => 'prepareReplay' in sink;

/**
 * Readies a projection's store, then resets its flags. It can be stopped at any point, and run by
 * several processes at once.
 */
export async function runReplay(
  source: Source,
  { name: destination, firstName }: Destination,
  sink: ReplayingSink,
): Promise<void> {
  const { work, config, logger, outboxId, stopping } = source;
  const epoch = await sink.prepareReplay(outboxId, firstName).catch(async (cause: unknown) => {
    const error = describeError(cause, sink.secrets);
    await work.query(
      `update "${config.schema}".projections set last_error = $2 where destination = $1`,
      [destination, await storable(work, error)],
    );
    throw new Error(error);
  });
  if (epoch === undefined) return;
  logger.info({ destination }, 'projection is being replayed');

  while (!stopping.aborted) {
    const { state } = only(
      await work.query<{ state: 'more' | 'locked' | 'done' }>(
        `select "${config.schema}".reset_for_replay($1, $2) as state`,
        [destination, epoch],
      ),
    );
    if (state === 'done') return;
    if (state === 'locked') await sleep(LOCKED_ROW_PAUSE_MS);
  }
}
