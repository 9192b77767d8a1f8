import { z } from 'zod';
import { only } from '#core/database/database.js';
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
import { audited, PATIENT } from './chunks.js';
import { invalidRequest, parseRequest } from './request.js';
import { checkFilter, withoutContent } from './filter.js';
import type { Filter, FlagReport } from './reports.js';
import { countNeverSent } from './send.js';
import { walk } from './walk.js';

export interface SkipRequest {
  readonly filter?: Filter;
  /** Says that an empty filter is meant. */
  readonly all?: boolean;
  readonly dryRun?: boolean;
}

export interface RedriveRequest extends SkipRequest {
  /** Sends again what the filter's destination, a side effect, has confirmed or was skipped. */
  readonly force?: boolean;
}

const flag = z.boolean().default(false);
const skipRequest = z.strictObject({ filter: z.unknown().optional(), all: flag, dryRun: flag });
const redriveRequest = skipRequest.extend({ force: flag });

const CHUNK_ROWS = 2000;

interface Update {
  readonly processed: boolean;
  readonly conditions: readonly Condition[];
  /** The destination to force, or an empty string. */
  readonly forced: string;
}

type Counts = Pick<FlagReport, 'changed' | 'spared'>;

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
  const counts = await (dryRun ? count(context, update) : apply(context, update, filter, options));
  const missed = force && { neverSent: await countNeverSent(context, filter, options) };
  return { dryRun, ...counts, ...missed, sql: show(context, update) };
}

async function count({ db, schema }: Context, { conditions, forced }: Update): Promise<Counts> {
  const { sql, values } = fromDeliveries(schema, conditions);
  const spared = forced ? `spared and origin = 'erasure'` : 'spared';
  return only(
    await db.query<Counts>(
      `select (count(*) - count(*) filter (where ${spared}))::float8 as changed,
         count(*) filter (where ${spared})::float8 as spared ${sql}`,
      values,
      PATIENT,
    ),
  );
}

async function apply(
  context: Context,
  { processed, conditions, forced }: Update,
  filter: Filter,
  { signal, onProgress }: RunOptions,
): Promise<Counts> {
  const { schema } = context;
  const transact = audited(context, { filter: withoutContent(filter) });
  const total = { changed: 0, spared: 0 };
  for await (const { within, fraction } of walk(context, conditions, {
    rows: CHUNK_ROWS,
    signal,
  })) {
    const { sql, values } = fromDeliveries(schema, [...conditions, within], [processed]);
    const { changed, spared } = await transact(async (query) => {
      if (forced) await query(`select set_config('outbox.force', $1, true)`, [forced]);
      // On the table, as the view would take a statement for each row.
      return only(
        await query<Counts>(
          `with chosen as materialized (select event_seq, destination ${sql} order by 1, 2), changed as (
             update ${schema}.deliveries d set processed = $1 from chosen c
             where (d.event_seq, d.destination) = (c.event_seq, c.destination) returning 1)
           select count(*)::float8 as changed, ((select count(*) from chosen) - count(*))::float8 as spared from changed`,
          values,
        ),
      );
    });
    total.changed += changed;
    total.spared += spared;
    onProgress?.({ done: total.changed, fraction });
  }
  return total;
}

function show({ schema }: Context, { processed, conditions, forced }: Update): string {
  const update = `update ${showSchema(schema)}.event_deliveries set processed = ${String(processed)}${showWhere(conditions)};`;
  return forced
    ? `begin;\nset local outbox.force = ${literal(forced)};\n${update}\ncommit;`
    : update;
}
