import { z } from 'zod';
import { only } from '#core/database/database.js';
import { codeOf, FerryboxError } from '#core/errors.js';
import type { Context } from './context.js';
import { audited, LOCK_TIMEOUT } from './chunks.js';
import { parseRequest } from './request.js';

export interface RestoredRequest {
  /** The database is a copy that does not replace its original, as for staging. */
  readonly separate?: boolean;
  /** Makes seqs and versions jump to about 10^13, for receivers that compare versions and not epochs. */
  readonly lift?: boolean;
}

export interface RestoredReport {
  /** Every seq and key_version from now on is higher than this. */
  readonly lift: string;
  /** The destinations whose reports were acknowledged. */
  readonly acknowledged: readonly string[];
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
    return only(
      await audited(context)((query) =>
        query<RestoredReport>(
          `select ${context.schema}.restored($1, $2) as lift, to_json(array(
             select destination from ${context.schema}.stores
             where diverged is not null or unfilled is not null or gap_times is not null order by 1
           )) as acknowledged`,
          [separate, lift],
        ),
      ),
    );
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
