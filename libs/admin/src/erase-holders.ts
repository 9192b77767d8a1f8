import { setTimeout as sleep } from 'node:timers/promises';
import { openTerm } from '#core/term.js';
import type { Context, RunOptions } from './context.js';
import { readChunk } from './chunks.js';
import { lastGone } from './erase-pruned.js';

/** A destination that may hold the data of erased keys. */
interface Holder {
  readonly destination: string;
  readonly store: boolean;
  readonly owed: boolean;
  /** Why what is owed will not go for now. */
  readonly halted: string | null;
}

const POLL_MS = 200;

/** Gives the holders once no store is owed an erasure that is on its way, or the time is up. */
export async function waitForStores(
  context: Context,
  keys: readonly string[],
  waitMs: number,
  { signal }: RunOptions,
): Promise<Holder[]> {
  // Any destination may have had events that the source has lost.
  let partial = (await openTerm(context.db, context.config.schema))?.epoch !== 0;
  for (const key of keys) partial ||= (await lastGone(context, key)) !== undefined;
  const giveUpAt = performance.now() + waitMs;
  for (;;) {
    const holders = await readHolders(context, keys, partial);
    const moving = holders.some(({ store, owed, halted }) => store && owed && !halted);
    if (!moving || performance.now() >= giveUpAt) return holders;
    await sleep(POLL_MS, undefined, { signal });
  }
}

/** The stores, and the destinations that have deliveries of these keys. With `any`, all: the record may be gone. */
function readHolders(context: Context, keys: readonly string[], any: boolean): Promise<Holder[]> {
  const { schema } = context;
  return readChunk<Holder>(
    context,
    `select t.name as destination, store, (d.owed or d.skipped) is true as owed,
       case
         when d.skipped then 'Someone skipped it.'
         when ${schema}.is_copy() then 'This database is a copy, so it sends nothing.'
         when t.paused_at is not null then 'It is paused.'
         when ${schema}.relays_serving(t.name) = 0 then 'No relay serves it.'
         else 'It has failed: ' || d.failure
       end as halted
     from ${schema}.destinations t cross join lateral (select t.keeps is not null and not t.side_effect) s (store) left join (
       select destination, bool_or(not processed) as owed, bool_or(state = 'skipped') as skipped,
         min(last_error) filter (where failed_at is not null) as failure
       from ${schema}.event_deliveries where key = any ($1) group by 1) d on d.destination = t.name
     where $2 or store or d.destination is not null order by 1`,
    [keys, any],
  );
}
