import { sql } from 'kysely';
import { audited, type Operator } from './chunks.js';

/** The result of `Admin.restored()`. */
export interface RestoredReport {
  /** Every seq and key_version from now on is higher than this. */
  readonly lift: string;
  /** The destinations whose reports were acknowledged. */
  readonly acknowledged: readonly string[];
}

export function noteRestored(
  operator: Operator,
  separate: boolean,
  lift: boolean,
): Promise<RestoredReport> {
  return audited(operator)((trx) =>
    trx.one(
      sql<RestoredReport>`select @schema@.restored(${separate}, ${lift}) as lift, to_json(array(
        select destination from @schema@.stores where diverged is not null or unfilled is not null or gap_times is not null order by 1
      )) as acknowledged`,
    ),
  );
}
