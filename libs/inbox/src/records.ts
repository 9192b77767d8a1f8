import type { Pool } from 'pg';
import { type DriverTransaction, execute } from '#core/writer';
import { recordsDefinition } from './definitions.js';
import { DURABLY, Table } from './table.js';

export const PRUNE_CHUNK = 10_000;

/** The record of which consumer has handled which event. */
export class Records extends Table {
  constructor(db: Pool, table: string) {
    super(db, recordsDefinition(table));
  }

  /** False if the event is recorded already. It waits for a transaction that is recording it. */
  async record(
    trx: DriverTransaction,
    consumer: string,
    source: string,
    id: string,
  ): Promise<boolean> {
    const rows = await execute(
      trx,
      `insert into ${this.quoted} (consumer, source, id) values ($1, $2, $3)
       on conflict (consumer, source, id) do nothing returning ${DURABLY}`,
      [consumer, source, id],
    );
    return rows.length > 0;
  }

  /** Deletes one chunk of old records, and counts them. */
  async prune(trx: DriverTransaction, consumer: string, ageMs: number): Promise<number> {
    const rows = await execute(
      trx,
      `delete from ${this.quoted}
       where (consumer, source, id) in (
         select consumer, source, id from ${this.quoted}
         where consumer = $1 and received_at < now() - $2 * interval '1 millisecond'
         limit ${PRUNE_CHUNK})
       returning 1`,
      [consumer, ageMs],
    );
    return rows.length;
  }
}
