import { z } from 'zod';
import { codeOf, FerryboxError, parseRequest } from '#core';
import { duration, durationMs } from '#core/config';
import { CHECK_NAMES, type CheckName, type DoctorReport, examine } from '#store/doctor';
import {
  type BulkRequest,
  LOCK_TIMEOUT,
  noteRestored,
  pruneEvents,
  type PruneReport,
  type RestoredReport,
  type RunOptions,
} from '#store/operating';
import type { Filter } from '#store/reports';
import type { Context } from './context.js';
import { checkFilter } from './filter.js';
import { bulkRequest, flag } from './request.js';

/** The argument of `Admin.doctor()`. */
export interface DoctorRequest {
  readonly skip?: readonly CheckName[];
  /** How long a transaction may be open, or a table wait for vacuum. Default `10m`. */
  readonly oldAfter?: string;
}

const doctorRequest = z.strictObject({
  skip: z.array(z.enum(CHECK_NAMES, `must be one of ${CHECK_NAMES.join(', ')}`)).default([]),
  oldAfter: duration.default('10m'),
});

export async function runDoctor(
  { outbox, config }: Context,
  request: DoctorRequest,
): Promise<DoctorReport> {
  const { skip, oldAfter } = parseRequest(doctorRequest, request);
  return examine(outbox, config, skip, durationMs(oldAfter) ?? 0);
}

/** The argument of `Admin.prune()`. */
export interface PruneRequest extends BulkRequest {
  /** Only events that were recorded longer ago than this, such as `90d`. */
  readonly olderThan: string;
  /** Only events that have a newer one of their key and type. */
  readonly compact?: boolean;
  readonly filter?: Filter;
}

const pruneRequest = bulkRequest.extend({ olderThan: duration, compact: flag });

/** Safe to run from several processes at once, and to stop at any point. */
export async function prune(
  context: Context,
  request: PruneRequest,
  options: RunOptions,
): Promise<PruneReport> {
  const parsed = parseRequest(pruneRequest, request);
  const filter = await checkFilter(context, parsed.filter);
  return pruneEvents(context, { ...parsed, filter }, options);
}

/** The argument of `Admin.restored()`. */
export interface RestoredRequest {
  /** The database is a copy that does not replace its original, as for staging. */
  readonly separate?: boolean;
  /** Makes seqs and versions jump to about 10^13, for receivers that compare versions and not epochs. */
  readonly lift?: boolean;
}

const restoredRequest = z.strictObject({ separate: flag, lift: flag });

/** Says what has become of the source. To say so twice does no harm. */
export async function declareRestored(
  context: Context,
  request: RestoredRequest,
): Promise<RestoredReport> {
  const { separate, lift } = parseRequest(restoredRequest, request);
  try {
    return await noteRestored(context, separate, lift);
  } catch (cause) {
    if (codeOf(cause) !== LOCK_TIMEOUT) throw cause;
    throw new FerryboxError(
      'lock_timeout',
      lift
        ? 'Nothing was changed, because a transaction that appends events is open. Stop the writers, and run this again.'
        : 'Nothing was changed, because another transaction has locked the rows that must change. Run the command again.',
      { cause },
    );
  }
}
