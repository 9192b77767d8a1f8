import { z } from 'zod';
import { only, type Query } from '#core/database/database.js';
import { Blockers } from './blockers.js';
import { Bulk, type BulkRequest, bulkRequest, CHANGED, type Step } from './bulk.js';
import {
  type Condition,
  conditionsOf,
  fromDeliveries,
  literal,
  OWED,
  showSchema,
  showWhere,
} from './conditions.js';
import type { Context, RunOptions } from './context.js';
import { invalidRequest, parseRequest } from './request.js';
import { checkFilter, withoutContent } from './filter.js';
import type { Filter, FlagReport } from './reports.js';
import { countNeverSent } from './send.js';

export interface SkipRequest extends BulkRequest {
  readonly filter?: Filter;
  /** Says that an empty filter is meant. */
  readonly all?: boolean;
}

export interface RedriveRequest extends SkipRequest {
  /** Sends again what the filter's destination, a side effect, has confirmed or was skipped. */
  readonly force?: boolean;
}

const flag = z.boolean().default(false);
const skipRequest = bulkRequest.extend({ all: flag });
const redriveRequest = skipRequest.extend({ force: flag });

interface Update {
  readonly processed: boolean;
  readonly conditions: readonly Condition[];
  /** The destination to force, or an empty string. */
  readonly forced: string;
}

type Counts = Step & Pick<FlagReport, 'spared'>;

export function redrive(
  context: Context,
  request: RedriveRequest,
  options: RunOptions,
): Promise<FlagReport> {
  return setFlags(context, false, parseRequest(redriveRequest, request), options);
}

export function skip(
  context: Context,
  request: SkipRequest,
  options: RunOptions,
): Promise<FlagReport> {
  return setFlags(context, true, { ...parseRequest(skipRequest, request), force: false }, options);
}

async function setFlags(
  context: Context,
  processed: boolean,
  request: z.output<typeof redriveRequest>,
  options: RunOptions,
): Promise<FlagReport> {
  const { all, force, dryRun } = request;
  const filter = await checkFilter(context, request.filter);
  if (Object.keys(filter).length === 0 && !all) {
    throw invalidRequest(
      'That would be every delivery. Give a filter, or say "all" if that is meant.',
    );
  }
  if (force && !filter.destination) {
    throw invalidRequest(
      '"force" repeats side effects, so it works on one destination at a time. Name it.',
    );
  }
  const conditions = conditionsOf(filter, showSchema(context.schema));
  if (processed && !conditions.includes(OWED)) conditions.push(OWED);

  const update = { processed, conditions, forced: (force && filter.destination) || '' };
  const bulk = new Bulk(context, request, {
    action: processed ? 'skip' : 'reset',
    conditions,
    detail: { filter: withoutContent(filter) },
  });
  const blockers = new Blockers(context.schema, processed);
  let spared = 0;
  const chunks = bulk.run(options, async (query, chosen) => {
    const chunk = { ...update, conditions: chosen };
    const counts = await (dryRun
      ? count(context, query, chunk, request.select || blockers.looking)
      : apply(context, query, chunk));
    await blockers.note(query, counts.changed);
    return counts;
  });
  for await (const counts of chunks) spared += counts.spared;

  const missed = force && { neverSent: await countNeverSent(context, filter, options) };
  return {
    dryRun,
    changed: bulk.changed,
    spared,
    ...missed,
    ...blockers.report(),
    ...(await bulk.selected()),
    sql: show(context, update),
  };
}

async function count(
  { schema }: Context,
  query: Query,
  update: Update,
  list: boolean,
): Promise<Counts> {
  const { sql, values } = fromDeliveries(schema, update.conditions);
  const spared = update.forced ? `spared and origin is not distinct from 'erasure'` : 'spared';
  return only(
    await query<Counts>(
      `select ${list ? `${CHANGED} filter (where not (${spared}))` : 'null'} as changed,
         count(*) filter (where not (${spared}))::float8 as count, count(*) filter (where ${spared})::float8 as spared ${sql}`,
      values,
    ),
  );
}

async function apply({ schema }: Context, query: Query, update: Update): Promise<Counts> {
  const { processed, conditions, forced } = update;
  const { sql, values } = fromDeliveries(schema, conditions, [processed]);
  if (forced) await query(`select set_config('outbox.force', $1, true)`, [forced]);
  // On the table, as the view would take a statement for each row.
  return only(
    await query<Counts>(
      `with chosen as materialized (select event_seq, destination ${sql} order by 1, 2), changed as (
         update ${schema}.deliveries d set processed = $1 from chosen c
         where (d.event_seq, d.destination) = (c.event_seq, c.destination) returning d.event_seq, d.destination)
       select ${CHANGED} as changed, ((select count(*) from chosen) - count(*))::float8 as spared from changed`,
      values,
    ),
  );
}

function show({ schema }: Context, { processed, conditions, forced }: Update): string {
  const update = `update ${showSchema(schema)}.event_deliveries set processed = ${String(processed)}${showWhere(conditions)};`;
  return forced
    ? `begin;\nset local outbox.force = ${literal(forced)};\n${update}\ncommit;`
    : update;
}
