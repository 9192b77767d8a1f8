import { z } from 'zod';
import { duration } from '#core/config';
import { type BulkRequest, pruneEvents, type PruneReport, type RunOptions } from '#store/operating';
import type { Filter } from '#store/reports';
import type { Context } from './context.js';
import { checkFilter } from './filter.js';
import { bulkRequest, parseRequest } from './request.js';

export interface PruneRequest extends BulkRequest {
  /** Only events that were recorded longer ago than this, such as `90d`. */
  readonly olderThan: string;
  /** Only events that have a newer one of their key and type. */
  readonly compact?: boolean;
  readonly filter?: Filter;
}

const schema = bulkRequest.extend({
  olderThan: duration,
  compact: z.boolean().default(false),
});

/** Safe to run from several processes at once, and to stop at any point. */
export async function prune(
  context: Context,
  request: PruneRequest,
  options: RunOptions,
): Promise<PruneReport> {
  const parsed = parseRequest(schema, request);
  return pruneEvents(
    context,
    { ...parsed, filter: await checkFilter(context, parsed.filter) },
    options,
  );
}
