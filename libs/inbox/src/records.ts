import { execute, type Transaction } from '#core/writer';
import { recordsDefinition } from './definitions.js';
import { DURABLY, type InboxHome, Table } from './table.js';

const PRUNE_CHUNK = 10_000;

/** The record of which events one consumer has handled. */
export class Records extends Table {
  constructor(home: InboxHome) {
    super(home, recordsDefinition(home.table));
  }

  /** False if the event is recorded already. It waits for a transaction that is recording it. */
  async record(trx: Transaction, source: string, id: string): Promise<boolean> {
    const rows = await execute(
      trx,
      `insert into ${this.quoted} (consumer, source, id) values ($1, $2, $3)
       on conflict (consumer, source, id) do nothing returning ${DURABLY}`,
      [this.consumer, source, id],
    );
    return rows.length > 0;
  }

  /** Deletes old records, a chunk in each transaction, and counts them. */
  async prune(ageMs: number): Promise<number> {
    const sql = `delete from ${this.quoted}
       where (consumer, source, id) in (
         select consumer, source, id from ${this.quoted}
         where consumer = $1 and received_at < now() - $2 * interval '1 millisecond'
         limit ${PRUNE_CHUNK})
       returning 1`;
    for (let total = 0; ;) {
      const { length } = await this.transaction((trx) => execute(trx, sql, [this.consumer, ageMs]));
      total += length;
      if (length < PRUNE_CHUNK) return total;
    }
  }
}
