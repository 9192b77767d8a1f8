import { z } from 'zod';
import { invalidRequest } from '#core';
import {
  type BulkRequest,
  checkBulkRequest,
  type FlagChange,
  type RunOptions,
  setFlags,
} from '#store/operating';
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
    ...parseRequest(processed ? skipRequest : redriveRequest, given),
  };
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
  checkBulkRequest(request);
  return { ...request, filter, processed };
}
