import { z } from 'zod';
import { parseRequest } from '#core';
import type { ReencryptReport } from '#endpoints/reencrypt';
import { readEndpoints } from '#store/endpoints';
import type { EndpointFilter, EndpointPage } from '#store/reports';
import type { Context } from './context.js';
import { text } from './filter.js';
import { page } from './reading.js';
import { checkDestination, flag } from './request.js';

/** The argument of `Admin.endpoints()`. */
export interface EndpointsRequest extends EndpointFilter {
  /** Default 50, at most 200. */
  readonly limit?: number;
  /** The `next` of the page before. */
  readonly after?: string;
}

/** The argument of `Admin.reencryptEndpoints()`. */
export interface ReencryptRequest {
  readonly destination: string;
  readonly dryRun?: boolean;
}

const id = z.guid('must be the id of an endpoint').optional();
const STATES = ['active', 'failing', 'disabled'] as const;

const listing = page.pick({ limit: true }).extend({
  destination: text(63).optional(),
  tenant: text(255).optional(),
  state: z.enum(STATES, `must be one of ${STATES.join(', ')}`).optional(),
  id,
  after: id,
});

export async function listEndpoints(
  context: Context,
  request: EndpointsRequest,
): Promise<EndpointPage> {
  const { limit, after, ...filter } = parseRequest(listing, request);
  if (filter.destination !== undefined) await checkDestination(context, filter.destination);
  return readEndpoints(context.outbox, filter, { limit, after });
}

export async function reencryptEndpoints(
  { outbox, config }: Context,
  request: ReencryptRequest,
): Promise<ReencryptReport> {
  const schema = z.strictObject({ destination: text(63), dryRun: flag });
  const { destination, dryRun } = parseRequest(schema, request);
  return (await import('#endpoints/reencrypt')).reencrypt(outbox, config, destination, dryRun);
}
