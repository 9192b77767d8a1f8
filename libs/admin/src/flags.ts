import { invalidRequest, parseRequest } from '#core';
import {
  addDeliveries,
  type BulkRequest,
  checkBulkRequest,
  type FlagChange,
  needsDelivery,
  type RunOptions,
  setFlags,
} from '#store/operating';
import type { Filter, FlagReport, SendReport } from '#store/reports';
import type { Context } from './context.js';
import { checkFilter } from './filter.js';
import { bulkRequest, flag } from './request.js';

/** The argument of `Admin.skip()`. */
export interface SkipRequest extends BulkRequest {
  readonly filter?: Filter;
  /** Says that an empty filter is meant. */
  readonly all?: boolean;
}

/** The argument of `Admin.redrive()`. */
export interface RedriveRequest extends SkipRequest {
  /** Sends again what the filter's destination, a side effect, has confirmed or was skipped. */
  readonly force?: boolean;
}

const allowingAll = bulkRequest.extend({ all: flag });
const redriveRequest = allowingAll.extend({ force: flag });

export async function changeFlags(
  context: Context,
  kind: 'redrive' | 'skip',
  request: RedriveRequest,
  options: RunOptions,
): Promise<FlagReport> {
  return setFlags(context, await checkFlagChange(context, kind, request), options);
}

export async function checkFlagChange(
  context: Context,
  kind: 'redrive' | 'skip',
  given: unknown,
): Promise<FlagChange> {
  const processed = kind === 'skip';
  const request = {
    force: false,
    ...parseRequest(processed ? allowingAll : redriveRequest, given),
  };
  const { all, force } = request;
  const filter = await checkFilter(context, request.filter);
  if (Object.keys(filter).length === 0 && !all) {
    throw invalidRequest(
      'The request has no filter, so it would change every delivery. Give a filter, or set "all" (--all) if you mean that.',
    );
  }
  if (force && !filter.destination) {
    throw invalidRequest(
      '"force" repeats side effects, so it works on one destination at a time. Name the destination in the filter (--destination).',
    );
  }
  checkBulkRequest(request);
  return { ...request, filter, processed };
}

/** The argument of `Admin.send()`. */
export interface SendRequest extends BulkRequest {
  /** `destination` says where the events go, and the other fields choose them. */
  readonly filter: Filter & { readonly destination: string };
  /** Says that a filter with nothing but the destination is meant. */
  readonly all?: boolean;
}

/** Gives a destination the deliveries that it lacks. To run it again sends nothing twice. */
export async function send(
  context: Context,
  request: SendRequest,
  options: RunOptions,
): Promise<SendReport> {
  const { all, filter: given, ...how } = parseRequest(allowingAll, request);
  const { destination, ...events } = await checkFilter(context, given);
  if (!destination)
    throw invalidRequest('Name the destination that should get the events (--destination).');
  if (destination.includes('/')) {
    throw invalidRequest(
      'An endpoint gets only the events that were appended after it was created. To send one of those again, use "redrive" with "force".',
    );
  }
  if (Object.keys(events).length === 0 && !all) {
    throw invalidRequest(
      'The request has no filter, so it would send every event. Give a filter, or set "all" (--all) if you mean that.',
    );
  }
  if (needsDelivery(events)) {
    throw invalidRequest(
      'An event that was never sent has no state, cause or time of delivery. Remove those filters, and choose the events by type, key or time.',
    );
  }
  return addDeliveries(context, destination, events, how, options);
}
