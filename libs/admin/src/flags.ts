import { z } from 'zod';
import { invalidRequest } from '#core';
import { type BulkRequest, type RunOptions, setFlags } from '#store/operating';
import type { Filter, FlagReport } from '#store/reports';
import type { Context } from './context.js';
import { checkFilter } from './filter.js';
import { bulkRequest, parseRequest } from './request.js';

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

export function redrive(
  context: Context,
  request: RedriveRequest,
  options: RunOptions,
): Promise<FlagReport> {
  return changeFlags(context, false, parseRequest(redriveRequest, request), options);
}

export function skip(
  context: Context,
  request: SkipRequest,
  options: RunOptions,
): Promise<FlagReport> {
  return changeFlags(
    context,
    true,
    { ...parseRequest(skipRequest, request), force: false },
    options,
  );
}

async function changeFlags(
  context: Context,
  processed: boolean,
  request: z.output<typeof redriveRequest>,
  options: RunOptions,
): Promise<FlagReport> {
  const { all, force } = request;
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
  return setFlags(context, { ...request, filter, processed }, options);
}
