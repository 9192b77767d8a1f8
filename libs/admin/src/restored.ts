import { z } from 'zod';
import { codeOf, FerryboxError } from '#core';
import { LOCK_TIMEOUT, noteRestored, type RestoredReport } from '#store/operating';
import type { Context } from './context.js';
import { parseRequest } from './request.js';

export interface RestoredRequest {
  /** The database is a copy that does not replace its original, as for staging. */
  readonly separate?: boolean;
  /** Makes seqs and versions jump to about 10^13, for receivers that compare versions and not epochs. */
  readonly lift?: boolean;
}

const schema = z.strictObject({
  separate: z.boolean().default(false),
  lift: z.boolean().default(false),
});

/** Says what has become of the source. To say so twice does no harm. */
export async function declareRestored(
  context: Context,
  request: RestoredRequest,
): Promise<RestoredReport> {
  const { separate, lift } = parseRequest(schema, request);
  try {
    return await noteRestored(context, separate, lift);
  } catch (cause) {
    if (codeOf(cause) !== LOCK_TIMEOUT) throw cause;
    throw new FerryboxError(
      'lock_timeout',
      lift
        ? 'Nothing was changed, because a transaction that appends events is open. Stop the writers, and run this again.'
        : 'Nothing was changed, because another transaction holds what this has to change. Run it again.',
      { cause },
    );
  }
}
