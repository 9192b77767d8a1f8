import { execute } from '#core/writer';
import { type Db, inTransaction, type TrxOf } from '../database.js';

// A batch that meets a lock gives way, so that a live writer does not lose a deadlock to it.
const GIVE_WAY = "set local lock_timeout = '50ms'";

class RolledBack extends Error {
  constructor(readonly result: unknown) {
    super('A dry run keeps nothing');
  }
}

/** One transaction of an import. A dry run's is checked as its commit would be, and rolled back. */
export async function attempt<D extends Db, T>(
  db: D,
  dryRun: boolean,
  work: (trx: TrxOf<D>) => Promise<T>,
): Promise<T> {
  try {
    return await inTransaction(db, async (trx) => {
      await execute(trx, GIVE_WAY);
      const result = await work(trx);
      if (!dryRun) return result;
      await execute(trx, 'set constraints all immediate');
      throw new RolledBack(result);
    });
  } catch (error) {
    if (error instanceof RolledBack) return error.result as T;
    throw error;
  }
}
