import { z } from 'zod';
import { only } from '#core/database/database.js';
import { Blockers } from './blockers.js';
import { Bulk, type BulkRequest, bulkRequest, CHANGED, type Step } from './bulk.js';
import { conditionsOf, fromEvents } from './conditions.js';
import type { Context, RunOptions } from './context.js';
import { checkFilter, withoutContent } from './filter.js';
import type { Filter, SendReport } from './reports.js';
import { invalidRequest, parseRequest } from './request.js';

export interface SendRequest extends BulkRequest {
  /** `destination` says where the events go, and the other fields choose them. */
  readonly filter: Filter & { readonly destination: string };
  /** Says that a filter with nothing but the destination is meant. */
  readonly all?: boolean;
}

const sendRequest = bulkRequest.extend({ all: z.boolean().default(false) });

/** Gives a destination the deliveries that it lacks. To run it again sends nothing twice. */
export async function send(
  context: Context,
  request: SendRequest,
  options: RunOptions,
): Promise<SendReport> {
  const { all, filter: given, ...how } = parseRequest(sendRequest, request);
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
  return addDeliveries(context, destination, events, how, options);
}

/** How many events `send` would find for this checked filter. */
export async function countNeverSent(
  context: Context,
  { destination, ...events }: Filter,
  { signal }: RunOptions,
): Promise<number> {
  if (!destination || needsDelivery(context, events)) return 0;
  return (await addDeliveries(context, destination, events, { dryRun: true }, { signal })).added;
}

const needsDelivery = ({ schema }: Context, filter: Filter): boolean =>
  conditionsOf(filter, schema).some(({ ofDelivery }) => ofDelivery);

type Counts = Step & Pick<SendReport, 'had' | 'notTaken'>;

/** From the oldest event, so that those of one key become owed in their order. */
async function addDeliveries(
  context: Context,
  destination: string,
  filter: Filter,
  request: BulkRequest,
  options: RunOptions,
): Promise<SendReport> {
  const { schema } = context;
  const { dryRun = false } = request;
  const bulk = new Bulk(context, request, {
    action: 'send',
    conditions: conditionsOf(filter, schema),
    destination,
    detail: { filter: withoutContent(filter) },
  });
  const blockers = new Blockers(schema, false);
  const chunks = bulk.run(options, async (query, chosen) => {
    const { sql, values } = fromEvents(schema, chosen, [destination]);
    const counts = only(
      await query<Counts>(
        `with chosen as materialized (
           select event_seq, $1::text as destination,
             ${schema}.takes((select d from ${schema}.destinations d where name = $1), type, origin) as taken,
             exists (
               select from ${schema}.deliveries d where d.event_seq = matched.event_seq and destination = $1 offset 0) as had
           ${sql})
         select count(*) filter (where had)::integer as had, count(*) filter (where not had and not taken)::integer as "notTaken",
           ${CHANGED} filter (where taken and not had) as changed
           ${dryRun ? '' : `, ${schema}.send($1, array_agg(event_seq) filter (where taken and not had)) as count`}
         from chosen`,
        values,
      ),
    );
    await blockers.note(query, counts.changed);
    return counts;
  });
  const left = { had: 0, notTaken: 0 };
  for await (const { had, notTaken } of chunks) {
    left.had += had;
    left.notTaken += notTaken;
  }
  return { dryRun, added: bulk.changed, ...left, ...blockers.report(), ...(await bulk.selected()) };
}
