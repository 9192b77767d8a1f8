import { z } from 'zod';
import { invalidRequest } from '#core';
import { addDeliveries, type BulkRequest, needsDelivery, type RunOptions } from '#store/operating';
import type { Filter, SendReport } from '#store/reports';
import type { Context } from './context.js';
import { checkFilter } from './filter.js';
import { bulkRequest, parseRequest } from './request.js';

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
  if (needsDelivery(events)) {
    throw invalidRequest(
      'An event that was never sent has no state, cause or time of delivery. Filter by the event alone.',
    );
  }
  return addDeliveries(context, destination, events, how, options);
}
