import { sql } from 'kysely';
import type { Statement } from '../builder.js';
import type { Filter, FlagReport } from '../reports.js';
import { Blockers } from './blockers.js';
import { Bulk, type BulkRequest, CHANGED, type Step } from './bulk.js';
import type { Operator } from './chunks.js';
import {
  type Condition,
  conditionsOf,
  fromDeliveries,
  OWED,
  whereOf,
  withoutContent,
} from './conditions.js';
import { show } from './literal.js';
import type { RunOptions } from './progress.js';
import { countNeverSent } from './send.js';

export interface FlagChange extends BulkRequest {
  readonly filter: Filter;
  readonly processed: boolean;
  /** Resets what the filter's destination, a side effect, would be spared. */
  readonly force: boolean;
}

type Counts = Step & Pick<FlagReport, 'spared'>;

export async function setFlags(
  operator: Operator,
  change: FlagChange,
  options: RunOptions,
): Promise<FlagReport> {
  const { filter, processed, force, select, dryRun = false } = change;
  const conditions = conditionsOf(filter);
  if (processed && !conditions.includes(OWED)) conditions.push(OWED);
  const forced = force ? filter.destination : undefined;

  const bulk = new Bulk(operator, change, {
    action: processed ? 'skip' : 'reset',
    conditions,
    detail: { filter: withoutContent(filter) },
  });
  const blockers = new Blockers(processed);
  const chunks = bulk.run(options, async (trx, chosen) => {
    if (forced && !dryRun) await trx.rows(sql`select set_config('outbox.force', ${forced}, true)`);
    const counts = await trx.one(
      dryRun ? counting(chosen, force, select || blockers.looking) : setting(chosen, processed),
    );
    await blockers.note(trx, counts.changed);
    return counts;
  });
  while (!(await chunks.next()).done);

  const update = sql`update @schema@.event_deliveries set processed = ${sql.lit(processed)}${whereOf(conditions)};`;
  return {
    dryRun,
    changed: bulk.changed,
    spared: bulk.spared,
    ...(force && { neverSent: await countNeverSent(operator, filter, options) }),
    ...blockers.report(),
    ...(await bulk.selected()),
    sql: show(
      forced ? sql`begin;\nset local outbox.force = ${forced};\n${update}\ncommit;` : update,
      operator.outbox,
    ),
  };
}

function counting(chosen: readonly Condition[], force: boolean, list: boolean): Statement<Counts> {
  const spared = force ? sql`spared and origin is not distinct from 'erasure'` : sql`spared`;
  return sql<Counts>`select ${list ? sql`${CHANGED} filter (where not (${spared}))` : sql`null`} as changed,
    count(*) filter (where not (${spared}))::float8 as count, count(*) filter (where ${spared})::float8 as spared
    ${fromDeliveries(chosen)}`;
}

/** On the table, as the view would take a statement for each row. */
function setting(chosen: readonly Condition[], processed: boolean): Statement<Counts> {
  return sql<Counts>`with chosen as materialized (select event_seq, destination ${fromDeliveries(chosen)} order by 1, 2), changed as (
      update @schema@.deliveries d set processed = ${processed} from chosen c
      where (d.event_seq, d.destination) = (c.event_seq, c.destination) returning d.event_seq, d.destination)
    select ${CHANGED} as changed, ((select count(*) from chosen) - count(*))::float8 as spared from changed`;
}
