import { FerryboxError } from '#core/errors.js';
import { quote } from '#core/path.js';
import type { Keeps } from '#core/sink.js';
import type { Context } from '../context.js';

/** What has happened to a destination and its outbox that explains a row. Read it after that row. */
export interface History {
  readonly keeps: Keeps | null;
  /** As registered, or as configured. */
  readonly sideEffect: boolean;
  readonly shared: boolean;
  readonly backfilling: boolean;
  /** Above 0 once the source may have gone back in time. */
  readonly epoch: number;
  /** Where seqs and versions went on after each lift, oldest first. */
  readonly lifts: readonly string[];
  /** The first and last seq of all that was pruned. */
  readonly prunedFrom: string | null;
  readonly prunedTo: string | null;
  /** The last pruned seq that may have been its key's newest for this destination. */
  readonly newestPruned: string | null;
  /** How many events were pruned after they were delivered to it. */
  readonly prunedDeliveries: number;
}

export async function readHistory({ db, schema, config }: Context, name: string): Promise<History> {
  const { sideEffect = false, shared = false } =
    config.destinations.find((one) => one.name === name) ?? {};
  // Without the limit, the planner takes `identity` for a large table, and compiles the statement.
  const [history] = await db.query<History>(
    `select d.keeps, d.side_effect or $2 as "sideEffect", $3::boolean as shared, p.*,
       exists (select from ${schema}.backfills where destination = d.name) as backfilling,
       (select epoch::float8 from ${schema}.terms order by id desc limit 1) as epoch,
       case when i.lift = 0 then '{}' else array(
         select (detail ->> 'lift')::bigint from ${schema}.audit where action = 'restore' union select i.lift order by 1
       ) end as lifts,
       coalesce((select events from ${schema}.pruned_deliveries where destination = d.name), 0)::float8 as "prunedDeliveries"
     from ${schema}.destinations d, (select lift from ${schema}.identity limit 1) i, lateral (
       select min(first_seq) as "prunedFrom", max(last_seq) as "prunedTo",
         max(last_seq) filter (where not compacted and type like any (d.patterns)) as "newestPruned"
       from ${schema}.pruned) p
     where d.name = $1 and not d.leaving and not exists (select from ${schema}.destinations where successor = d.name)`,
    [name, sideEffect, shared],
  );
  if (history) return history;
  throw new FerryboxError(
    'destination_busy',
    `${quote(name)} is being renamed or removed. Finish that, then try again.`,
  );
}

/** Which of its key's events has this version, counting from 1. */
export function ordinalOf({ lifts }: History, version: string): bigint {
  return BigInt(version) - BigInt(lifts.findLast((lift) => BigInt(lift) < BigInt(version)) ?? 0);
}

/** Whether a seq or version was handed out before the source last had its versions lifted. */
export function predatesRestore({ lifts }: History, number: string): boolean {
  return BigInt(number) < BigInt(lifts.at(-1) ?? 0);
}

/** What a store gives as a seq or version, unless it is none. */
export function countOrNull(text: string | null | undefined): string | null {
  return text && /^\d{1,19}$/.test(text) && BigInt(text) < 2n ** 63n ? text : null;
}

export const LOST = 'Its event was lost when the source failed over or was restored from a backup.';
