import { sql } from 'kysely';
import { FerryboxError, quote } from '#core';
import type { Destination } from '#core/config';
import type { Keeps } from '#core/sink';
import { shapeOf } from '#shaping';
import { db } from '../builder.js';
import type { VerifyReport } from '../reports.js';
import type { Session } from '../session.js';

/** What has happened to a destination and its outbox that explains a row. Read it after that row. */
export interface History {
  readonly keeps: Keeps | null;
  /** The one that a relay with this configuration goes by, as JSON text. */
  readonly where: string | null;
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

export async function readHistory(
  on: Session,
  name: string,
  configured?: Destination,
): Promise<History> {
  const { sideEffect = false, shared = false, where = null } = configured ?? {};
  const shape = JSON.stringify(configured ? shapeOf(configured) : {});
  // Without the limit, the planner takes `identity` for a large table, and compiles the statement.
  const history = await on.first(
    sql<History>`select d.keeps, (@schema@.rule_for(d, ${shape}, ${where}) -> 'where')::text as where, d.side_effect or ${sideEffect} as "sideEffect", ${shared}::boolean as shared, p.*,
       exists (select from @schema@.backfills where destination = d.name and resets is null) as backfilling,
       (select epoch::float8 from @schema@.terms order by id desc limit 1) as epoch,
       case when i.lift = 0 then '{}' else array(
         select (detail ->> 'lift')::bigint from @schema@.audit where action = 'restore' union select i.lift order by 1
       ) end as lifts,
       coalesce((select events from @schema@.pruned_deliveries where destination = d.name), 0)::float8 as "prunedDeliveries"
     from @schema@.destinations d, (select lift from @schema@.identity limit 1) i, lateral (
       select min(first_seq) as "prunedFrom", max(last_seq) as "prunedTo",
         max(last_seq) filter (where not compacted and type like any (d.patterns)) as "newestPruned"
       from @schema@.pruned) p
     where d.name = ${name} and not d.leaving and not exists (select from @schema@.destinations where successor = d.name)`,
  );
  if (history) return history;
  throw new FerryboxError(
    'destination_busy',
    `${quote(name)} is being renamed or removed. Finish that, then try again.`,
  );
}

export async function recordVerification(on: Session, report: VerifyReport): Promise<void> {
  const { destination, checked, missing, altered, unexpected, unverified } = report;
  const counts = { checked, missing, altered, unexpected, unverified };
  await on.rows(
    db
      .insertInto('verifications')
      .values({ destination, ...counts })
      .onConflict((conflict) =>
        conflict.column('destination').doUpdateSet({ ...counts, verified_at: sql`now()` }),
      ),
  );
}
