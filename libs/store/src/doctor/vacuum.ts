import { sql } from 'kysely';
import { interval } from '../builder.js';
import { OWN_RELATIONS } from './blueprint.js';
import { type Check, figure, type Problem } from './check.js';

interface Table {
  readonly name: string;
  readonly exempt: boolean;
  readonly live: number;
  readonly dead: number;
  readonly overdue: boolean;
  /** Autovacuum is off, or all of its workers are busy elsewhere. */
  readonly neglected: boolean;
  readonly bytes: number;
  /** Null until it has been analyzed. */
  readonly neededBytes: number | null;
}

const MANY_DEAD = 100_000;
const MEGABYTE = 2 ** 20;
const BLOAT = { bytes: 32 * MEGABYTE, factor: 10 };

/** From PostgreSQL's statistics, so it reads no table. */
export const checkVacuum: Check = async ({ on, oldAfterMs }) => {
  if (await on.finds(sql`select where pg_is_in_recovery()`))
    return [{ reason: 'This server is a standby. Run "ferrybox doctor" on the primary too.' }];

  const tables = await on.rows(
    sql<Table>`select c.oid::regclass as name, n_live_tup::float8 as live, n_dead_tup::float8 as dead,
       exists (select from pg_options_to_table(reloptions)
         where case option_name when 'autovacuum_enabled' then not option_value::boolean end) as exempt,
       greatest(last_vacuum, last_autovacuum) > now() - ${interval(oldAfterMs)} is not true as overdue,
       not current_setting('autovacuum')::boolean or current_setting('autovacuum_max_workers')::integer <= (
         select count(*) from pg_stat_progress_vacuum p where p.relid is distinct from c.oid) as neglected,
       relpages::float8 * current_setting('block_size')::integer as bytes,
       case when reltuples = 0 then 0 when reltuples > 0 then reltuples::float8 * (
         select 32 + sum(avg_width) from pg_stats s where (s.schemaname, s.tablename) = (t.schemaname, t.relname))
       end as "neededBytes"
     from pg_class c join pg_stat_all_tables t on relid = c.oid
     where c.oid = any (${OWN_RELATIONS}) order by t.relname`,
  );
  // Nothing says for how long rows have been dead, so these may be of a drain that has just ended.
  const waiting = tables.filter((table) => isClogged(table) && !table.exempt && !table.neglected);
  return [
    ...tables.flatMap(problemsOf),
    ...waiting.map(({ name, dead }) => ({
      reason: `${name} has ${figure(dead)} dead rows, which autovacuum should remove soon. If they stay, vacuum the table.`,
    })),
  ];
};

const isClogged = ({ overdue, dead, live }: Table): boolean =>
  overdue && dead > MANY_DEAD + live / 5;

function problemsOf(table: Table): Problem[] {
  const { name, exempt, neglected, live, dead, bytes, neededBytes } = table;
  const problems: Problem[] = [];
  if (exempt) {
    problems.push({
      cause: `Autovacuum is off for ${name}, so it grows and slows down.`,
      remedy: 'Turn autovacuum on for this table.',
      sql: [`alter table ${name} reset (autovacuum_enabled)`],
    });
  }
  if (isClogged(table) && (exempt || neglected)) {
    problems.push({
      cause: `${name} has ${figure(dead)} dead rows beside ${figure(live)} live ones, and has not been vacuumed lately.`,
      remedy:
        'Vacuum the table. If the problem comes back, raise autovacuum_vacuum_cost_limit or autovacuum_max_workers.',
      sql: [`vacuum (analyze) ${name}`],
    });
  }
  if (neededBytes !== null && bytes > BLOAT.bytes + neededBytes * BLOAT.factor) {
    problems.push({
      cause: `${name} takes ${figure(bytes / MEGABYTE)} MB for about ${figure(neededBytes / MEGABYTE)} MB of rows.`,
      remedy:
        'New rows will reuse that space. To free it now, use pg_repack or the following statement. The statement blocks writers and relays while it runs.',
      sql: [`vacuum (full, analyze) ${name}`],
    });
  }
  return problems;
}
