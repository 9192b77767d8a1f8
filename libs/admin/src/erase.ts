import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { only } from '#core/database/database.js';
import { describeError } from '#core/describe-error.js';
import { LIMITS } from '#core/limits.js';
import { audited, type Context, parseRequest, readChunk, type RunOptions } from './context.js';
import { erasePruned, lastGone } from './erase-pruned.js';
import { text } from './filter.js';

export interface EraseRequest {
  /** Up to 1,000. */
  readonly keys: readonly string[];
  /** How long to wait for the relays to carry it to the stores. Default 30,000. */
  readonly waitMs?: number;
  readonly dryRun?: boolean;
}

export interface EraseReport {
  readonly dryRun: boolean;
  readonly events: number;
  /** Keys that the outbox has never had, which may be misspelt. */
  readonly unknownKeys: readonly string[];
  /** `pending` says why a store may still hold the data, and is null once it does not. */
  readonly stores: readonly { destination: string; pending: string | null }[];
  /** Destinations that may have been sent the data, and that an erasure cannot reach. */
  readonly beyondReach: readonly string[];
}

const schema = z.strictObject({
  keys: z.array(text(LIMITS.keyBytes)).min(1).max(1000),
  waitMs: z.int().min(0).default(30_000),
  dryRun: z.boolean().default(false),
});

const WAIT_MS = 200;

interface Holder {
  readonly destination: string;
  readonly store: boolean;
  readonly owed: boolean;
  /** Why what is owed will not go for now. */
  readonly halted: string | null;
}

/** Each key is one transaction. To run it again does no harm, and says how far the stores are. */
export async function erase(
  context: Context,
  request: EraseRequest,
  options: RunOptions,
): Promise<EraseReport> {
  const { keys: given, waitMs, dryRun } = parseRequest(schema, request);
  const keys = [...new Set(given)];
  if (!dryRun) await eraseEvents(context, keys, options);

  // Read afterwards, so that an event which was pruned meanwhile is not missed.
  const partial: string[] = [];
  for (const key of keys) if (await lastGone(context, key)) partial.push(key);
  const giveUpAt = performance.now() + (dryRun ? 0 : waitMs);
  let holders = await readHolders(context, keys, partial.length > 0);
  while (holders.some((one) => one.owed && !one.halted) && performance.now() < giveUpAt) {
    await sleep(WAIT_MS, undefined, { signal: options.signal });
    holders = await readHolders(context, keys, partial.length > 0);
  }

  const stores = [];
  for (const { destination, owed, halted } of holders.filter(({ store }) => store)) {
    const pending = dryRun
      ? 'This is a dry run.'
      : ((await eraseLeftovers(context, destination, partial, options)) ??
        (owed ? (halted ?? 'The relays have yet to deliver it.') : null));
    stores.push({ destination, pending });
  }
  return {
    dryRun,
    ...(await countEvents(context, keys)),
    stores,
    beyondReach: holders.filter(({ store }) => !store).map(({ destination }) => destination),
  };
}

async function eraseEvents(
  context: Context,
  keys: readonly string[],
  { signal, onProgress }: RunOptions,
): Promise<void> {
  let done = 0;
  for (const [index, key] of keys.entries()) {
    signal?.throwIfAborted();
    const rows = await audited(context)((query) =>
      query<{ count: number }>(`select ${context.schema}.erase($1) as count`, [key]),
    );
    onProgress?.({ done: (done += only(rows).count), fraction: (index + 1) / keys.length });
  }
}

async function countEvents(
  context: Context,
  keys: readonly string[],
): Promise<Pick<EraseReport, 'events' | 'unknownKeys'>> {
  const { schema } = context;
  return only(
    await readChunk<{ events: number; unknownKeys: string[] }>(
      context,
      `select (select count(*)::float8 from ${schema}.events where key = any ($1)) as events,
         to_json(array(select unnest($1::text[]) except select key from ${schema}.keys where key = any ($1))) as "unknownKeys"`,
      [keys],
    ),
  );
}

/** The destinations that have deliveries of these keys, or with `any` all, as the record may be gone. */
function readHolders(context: Context, keys: readonly string[], any: boolean): Promise<Holder[]> {
  const { schema } = context;
  return readChunk<Holder>(
    context,
    `select t.name as destination, t.keeps is not null and not t.side_effect as store, d.owed is true as owed,
       case
         when t.paused_at is not null then 'It is paused.'
         when ${schema}.relays_serving(t.name) = 0 then 'No relay serves it.'
         else 'It has failed: ' || d.failure
       end as halted
     from ${schema}.destinations t left join (
       select destination, bool_or(not processed) as owed, min(last_error) filter (where failed_at is not null) as failure
       from ${schema}.event_deliveries where key = any ($1) group by 1) d on d.destination = t.name
     where $2 or d.destination is not null order by 1`,
    [keys, any],
  );
}

/** What cannot be re-driven is erased in the store itself. Returns why that did not work, if so. */
async function eraseLeftovers(
  context: Context,
  destination: string,
  keys: readonly string[],
  options: RunOptions,
): Promise<string | undefined> {
  try {
    for (const key of keys)
      await erasePruned(context, destination, key, { signal: options.signal });
    return undefined;
  } catch (error) {
    options.signal?.throwIfAborted();
    return `Its copies of pruned events are left: ${describeError(error)}`;
  }
}
