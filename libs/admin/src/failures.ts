import { conditionsOf, fromDeliveries, OWED } from './conditions.js';
import type { Context } from './context.js';
import { readChunk } from './chunks.js';
import { checkFilter } from './filter.js';
import type { FailureGroup, Filter } from './reports.js';

/** The hundred largest groups. */
export async function groupFailures(context: Context, given: Filter): Promise<FailureGroup[]> {
  const { schema } = context;
  const conditions = conditionsOf(await checkFilter(context, given), schema);
  const { sql, values } = fromDeliveries(schema, [
    ...conditions,
    OWED,
    { sql: 'last_error is not null' },
  ]);
  return readChunk<FailureGroup>(
    context,
    // By the whole error first, which spares most of the work of finding causes.
    `with errors as materialized (
       select destination, last_error, count(failed_at) as failed, count(*) as total, min(event_seq) as seq
       ${sql} group by 1, 2
     ), causes as (
       select destination, ${schema}.cause_of(last_error) as cause, sum(failed) as failed, sum(total) as total, min(seq) as seq
       from errors group by 1, 2 order by total desc, 1, 2 limit 100
     )
     select c.destination, c.cause, c.failed::float8, (c.total - c.failed)::float8 as retrying,
       json_build_object('seq', c.seq::text, 'type', ${schema}.legible(d.type), 'key', ${schema}.legible(d.key),
         'error', d.last_error) as example
     from causes c, lateral (
       select * from ${schema}.event_deliveries where event_seq = c.seq and destination = c.destination offset 0) d
     order by c.total desc, 1, 2`,
    values,
  );
}
