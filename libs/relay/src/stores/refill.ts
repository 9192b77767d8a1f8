import { setTimeout as sleep } from 'node:timers/promises';
import { only } from '#core/database/database.js';
import { storable } from '#core/database/encoding.js';
import { describeError } from '#core/describe-error.js';
import type { ReplayingSink, Sink } from '#core/sink.js';
import type { Route, Source } from '../source.js';

const LOCKED_ROW_PAUSE_MS = 100;

export const replays = (sink: Sink): sink is ReplayingSink => 'prepareReplay' in sink;

/**
 * Resets the flags of what a store has to be sent again. It can be stopped at any point, and run by
 * several processes at once.
 */
export async function runRefill(source: Source, route: Route): Promise<void> {
  const { work, config, logger, stopping } = source;
  const { name: destination } = route.destination;
  const refill = await prepare(source, route);
  if (refill === undefined) return;
  logger.warn({ destination }, 'store is being refilled');

  while (!stopping.aborted) {
    const { state } = only(
      await work.query<{ state: 'more' | 'locked' | 'done' }>(
        `select "${config.schema}".reset_for_refill($1, $2) as state`,
        [destination, refill],
      ),
    );
    if (state === 'done') return;
    if (state === 'locked') await sleep(LOCKED_ROW_PAUSE_MS);
  }
}

/** Returns the id of the refill that is wanted, if one is. */
async function prepare(
  { work, config, term }: Source,
  { destination: { name, firstName }, sink }: Route,
): Promise<string | undefined> {
  if (!term.current) return undefined;
  if (!replays(sink)) {
    const [wanted] = await work.query<{ refill: string }>(
      `select refill from "${config.schema}".stores where destination = $1 and reset_seq is not null`,
      [name],
    );
    return wanted?.refill;
  }
  return sink.prepareReplay(term.current.outboxId, firstName).catch(async (cause: unknown) => {
    const error = describeError(cause, sink.secrets);
    await work.query(
      `update "${config.schema}".stores set last_error = $2 where destination = $1 and reset_seq is not null`,
      [name, await storable(work, error)],
    );
    throw new Error(error);
  });
}
