// What work costs the server, whatever the machine is doing.
import { adminOf } from './admin.js';
import { eventually } from './wait.js';

/** The pages that a statement touches. */
export async function pagesFor(db, statement) {
  const session = await db.session();
  const explain = () => session.query(`explain (analyze, buffers, format json) ${statement}`);
  // The first runs load catalogs and plans, and mark dead index entries.
  await explain();
  await explain();
  const [{ Plan }] = (await explain()).rows[0]['QUERY PLAN'];
  return Plan['Shared Hit Blocks'] + Plan['Shared Read Blocks'];
}

/** The entries of each index, and the rows of each table scan, that an admin reads for `work`. */
export async function readsFor(db, destinations, work) {
  const sessions = `select pid from pg_stat_activity where datname = current_database() and backend_type = 'client backend'`;
  await db.rows('select pg_stat_force_next_flush()');
  await db.rows('select pg_stat_reset()');
  const before = await db.column(sessions);
  const admin = adminOf(db, destinations);
  await work(admin);
  // A session reports what it has read when it ends.
  await admin.close();
  await eventually(async () =>
    expect(await db.rows(`${sessions} and pid <> all ($1)`, [before])).toEqual([]),
  );
  return db.value(`select json_object_agg(name, read) from (
    select indexrelname, idx_tup_read from pg_stat_user_indexes
    union all select relname, seq_tup_read from pg_stat_user_tables) r (name, read)`);
}
