import { sql } from 'kysely';
import { NOTHING, type Statement } from '../builder.js';
import type { Filter, FlagReport, SendReport } from '../reports.js';
import { Blockers } from './blockers.js';
import { Bulk, type BulkRequest, CHANGED, type Step, type Work } from './bulk.js';
import type { Operator, RunOptions } from './chunks.js';
import {
  type Condition,
  conditionsOf,
  fromDeliveries,
  fromEvents,
  needsDelivery,
  OWED,
  whereOf,
  withoutContent,
} from './conditions.js';
import { show } from './literal.js';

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
  const forced = force ? filter.destination?.split('/')[0] : undefined;

  const bulk = new Bulk(operator, change, {
    action: processed ? 'skip' : 'reset',
    conditions,
    detail: { filter: withoutContent(filter) },
  });
  const blockers = new Blockers(processed);
  await bulk.run(options, async (trx, chosen) => {
    if (forced && !dryRun) await trx.rows(sql`select set_config('outbox.force', ${forced}, true)`);
    const counts = await trx.one(
      dryRun ? counting(chosen, force, select || blockers.looking) : setting(chosen, processed),
    );
    await blockers.note(trx, counts.changed);
    return counts;
  });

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
  const spared = force
    ? sql`spared and (origin is not distinct from 'erasure' or cancelled_at is not null)`
    : sql`spared`;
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

/** How many events `send` would find for this checked filter. */
async function countNeverSent(
  // Without its run, whose position this count would overwrite.
  { outbox, actor }: Operator,
  { destination, ...events }: Filter,
  { signal }: RunOptions,
): Promise<number> {
  if (!destination || destination.includes('/') || needsDelivery(events)) return 0;
  const operator = { outbox, actor };
  return (await addDeliveries(operator, destination, events, { dryRun: true }, { signal })).added;
}

type SendCounts = Step & Pick<SendReport, 'had' | 'notTaken'>;

/** From the oldest event, so that those of one key become owed in their order. */
export async function addDeliveries(
  operator: Operator,
  destination: string,
  filter: Filter,
  request: BulkRequest,
  options: RunOptions,
): Promise<SendReport> {
  const { dryRun = false } = request;
  const bulk = new Bulk(operator, request, {
    action: 'send',
    conditions: conditionsOf(filter),
    destination,
    detail: { filter: withoutContent(filter) },
  });
  const blockers = new Blockers(false);
  const work: Work<SendCounts> = async (trx, chosen) => {
    const sending = sql`, @schema@.send(${destination}, array_agg(event_seq) filter (where taken and not had)) as count`;
    const counts = await trx.one(
      sql<SendCounts>`with chosen as materialized (
          select event_seq, ${destination}::text as destination,
            @schema@.takes((select d from @schema@.destinations d where name = ${destination}), type, origin)
              and not @schema@.is_cancelled(event_seq) as taken,
            exists (select from @schema@.deliveries d where d.event_seq = matched.event_seq and destination = ${destination} offset 0) as had
          ${fromEvents(chosen)})
        select count(*) filter (where had)::integer as had, count(*) filter (where not had and not taken)::integer as "notTaken",
          ${CHANGED} filter (where taken and not had) as changed ${dryRun ? NOTHING : sending}
        from chosen`,
    );
    await blockers.note(trx, counts.changed);
    return counts;
  };
  const left = { had: 0, notTaken: 0 };
  await bulk.run(options, work, ({ had, notTaken }) => {
    left.had += had;
    left.notTaken += notTaken;
  });
  return { dryRun, added: bulk.changed, ...left, ...blockers.report(), ...(await bulk.selected()) };
}
