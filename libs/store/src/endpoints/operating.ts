import { sql } from 'kysely';
import type { SealedEndpoint } from '#core/sink';
import { iso, NOTHING, type Sql } from '../builder.js';
import { byIndex } from '../operating/chunks.js';
import type { EndpointFilter, EndpointPage, EndpointStatus } from '../reports.js';
import type { OutboxStore, Session } from '../session.js';

const MOST_COUNTED = 10_000;

/** By id, which is how the pages go. */
export async function readEndpoints(
  outbox: OutboxStore,
  filter: EndpointFilter,
  { limit, after }: { limit: number; after?: string },
): Promise<EndpointPage> {
  const tests = (['destination', 'tenant', 'state', 'id'] as const).map((field): Sql =>
    filter[field] === undefined ? NOTHING : sql`and ${sql.ref(field)} = ${filter[field]}`,
  );
  const found = await byIndex(outbox).rows(
    sql<EndpointStatus>`select destination, tenant, id, origin, description, to_json(types) as types, state,
        disabled_reason as "disabledReason", ${iso('disabled_at')} as "disabledAt", ${iso('failing_since')} as "failingSince",
        last_error as "lastError", ${iso('retry_at')} as "retryAt", ${iso('created_at')} as "createdAt",
        (select count(*)::integer from (
          select from @schema@.deliveries d where d.destination = e.destination || '/' || e.id and not d.processed
          order by d.key_id limit ${MOST_COUNTED}) counted) as owed
      from (
        select * from @schema@.endpoint_status where ${after ? sql`id > ${after}` : sql`true`} ${sql.join(tests, sql` `)}
        order by id limit ${limit + 1}) e
      order by id`,
  );
  const endpoints = found.slice(0, limit);
  return { endpoints, next: found.length > limit ? (endpoints.at(-1)?.id ?? null) : null };
}

/** Some of a destination's endpoints, in the order of their ids. */
export function readSealed(
  on: Session,
  destination: string,
  after: string | undefined,
): Promise<SealedEndpoint[]> {
  return on.column(
    sql`select @schema@.sealed_endpoint(e) from @schema@.endpoints e
      where destination = ${destination} ${after ? sql`and id > ${after}` : NOTHING} order by id limit 500`,
  );
}

/** False if it has changed since it was read. */
export function storeResealed(on: Session, endpoint: SealedEndpoint): Promise<boolean> {
  return on.value('reseal_endpoint', [JSON.stringify(endpoint)]);
}
