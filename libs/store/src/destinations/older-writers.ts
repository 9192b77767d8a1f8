import { sql } from 'kysely';
import type { Sql } from '../builder.js';
import type { Session } from '../session.js';

/** Holds of a row of `pg_locks` whose transaction has appended. */
export const APPENDING: Sql = sql`relation = '@schema@.events'::regclass and mode = 'RowExclusiveLock'
  and database = (select oid from pg_database where datname = current_database())`;

/**
 * The transactions that may append events without seeing a destination that was just registered:
 * those that hold a snapshot, and those that have appended already. It reads only what an
 * ordinary role can see of other roles' sessions.
 */
export class OlderWriters {
  #open: Map<string, number> | undefined;
  #prepared: Set<string> | undefined;

  constructor(private readonly on: Session) {}

  /** The ones that are still open, for a person to look up. The first call decides who they are. */
  async remaining(): Promise<string[]> {
    this.#open ??= await this.#find();
    if (this.#open.size > 0) {
      const still = await this.on.column(
        sql`select virtualxid from pg_locks where virtualxid = any (${[...this.#open.keys()]}) and granted`,
      );
      this.#open = new Map([...this.#open].filter(([id]) => still.includes(id)));
      if (this.#open.size > 0) return [...this.#open.values()].map((pid) => `pid ${pid}`);
    }

    // One of them may have ended in PREPARE TRANSACTION, and can still commit.
    const all = await this.on.column(
      sql`select transaction::text from pg_prepared_xacts where database = current_database()`,
    );
    const prepared = all.filter((id) => this.#prepared?.has(id) ?? true);
    this.#prepared = new Set(prepared);
    return prepared.map((id) => `prepared transaction ${id}`);
  }

  async #find(): Promise<Map<string, number>> {
    // Snapshots first: a writer that drops its snapshot in between holds the lock by then.
    const pids = await this.on.column<number>(
      sql`select pid from pg_stat_activity
        where datname = current_database() and backend_xmin is not null and usesysid is not null and pid <> pg_backend_pid()`,
    );
    const rows = await this.on.rows(
      sql<{ id: string; pid: number }>`select distinct virtualtransaction as id, pid from pg_locks
        where pid <> pg_backend_pid() and (locktype = 'virtualxid' and pid = any (${pids}) or ${APPENDING})`,
    );
    return new Map(rows.map(({ id, pid }) => [id, pid]));
  }
}
