import { z } from 'zod';
import { only } from '#core/database/database.js';
import { chunkRunner } from './chunks.js';
import { conditionsOf, fromEvents } from './conditions.js';
import type { Context, RunOptions } from './context.js';
import { checkFilter, withoutContent } from './filter.js';
import type { Filter, SendReport } from './reports.js';
import { invalidRequest, parseRequest } from './request.js';
import { walk } from './walk.js';

export interface SendRequest {
  /** `destination` says where the events go, and the other fields choose them. */
  readonly filter: Filter & { readonly destination: string };
  /** Says that a filter with nothing but the destination is meant. */
  readonly all?: boolean;
  readonly dryRun?: boolean;
}

const flag = z.boolean().default(false);
const sendRequest = z.strictObject({ filter: z.unknown().optional(), all: flag, dryRun: flag });

const CHUNK_ROWS = 2000;

/** Gives a destination the deliveries that it lacks. To run it again sends nothing twice. */
export async function send(
  context: Context,
  request: SendRequest,
  options: RunOptions,
): Promise<SendReport> {
  const { all, dryRun, filter: given } = parseRequest(sendRequest, request);
  const { destination, ...events } = await checkFilter(context, given);
  if (!destination) throw invalidRequest('Name the destination that the events are to go to.');
  if (Object.keys(events).length === 0 && !all) {
    throw invalidRequest(
      'That would be every event. Give a filter, or say "all" if that is meant.',
    );
  }
  if (needsDelivery(context, events)) {
    throw invalidRequest(
      'An event that was never sent has no state, cause or time of delivery. Filter by the event alone.',
    );
  }
  return { dryRun, ...(await addDeliveries(context, destination, events, dryRun, options)) };
}

/** How many events `send` would find for this checked filter. */
export async function countNeverSent(
  context: Context,
  { destination, ...events }: Filter,
  { signal }: RunOptions,
): Promise<number> {
  if (!destination || needsDelivery(context, events)) return 0;
  return (await addDeliveries(context, destination, events, true, { signal })).added;
}

const needsDelivery = ({ schema }: Context, filter: Filter): boolean =>
  conditionsOf(filter, schema).some(({ ofDelivery }) => ofDelivery);

type Counts = Omit<SendReport, 'dryRun'>;

/** From the oldest event, so that those of one key become owed in their order. */
async function addDeliveries(
  context: Context,
  destination: string,
  filter: Filter,
  dryRun: boolean,
  { signal, onProgress }: RunOptions,
): Promise<Counts> {
  const { schema } = context;
  const conditions = conditionsOf(filter, schema);
  const run = chunkRunner(context, dryRun, { filter: withoutContent(filter) });
  const total = { added: 0, had: 0, notTaken: 0 };
  for await (const { within, fraction } of walk(context, conditions, {
    rows: CHUNK_ROWS,
    signal,
  })) {
    const { sql, values } = fromEvents(schema, [...conditions, within], [destination]);
    const counts = only(
      await run<Counts>(
        `with chosen as materialized (
           select event_seq, ${schema}.takes((select d from ${schema}.destinations d where name = $1), type, origin) as taken,
             exists (
               select from ${schema}.deliveries d where d.event_seq = matched.event_seq and destination = $1 offset 0) as had
           ${sql})
         select count(*) filter (where had)::integer as had, count(*) filter (where not had and not taken)::integer as "notTaken",
           ${
             dryRun
               ? 'count(*) filter (where taken and not had)::integer'
               : `${schema}.send($1, array_agg(event_seq) filter (where taken and not had))`
           } as added
         from chosen`,
        values,
      ),
    );
    total.added += counts.added;
    total.had += counts.had;
    total.notTaken += counts.notTaken;
    onProgress?.({ done: total.added, fraction });
  }
  return total;
}
