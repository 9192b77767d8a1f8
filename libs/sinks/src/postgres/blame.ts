import type pg from 'pg';
import { type CallOptions, type Database, lacksPartition, quoteTable } from '#clients/postgres';
import { codeOf, quote } from '#core';
import { Outage } from '#core/sink';

export const isBadValue = (error: unknown): error is pg.DatabaseError =>
  /^(22...|23502|23514)$/.test(codeOf(error)) && !lacksPartition(error);

/** A column that the table fills by itself, and not from the other columns. */
interface Unwritten {
  readonly name: string;
  /** A statement that computes what a new row gets there. */
  readonly probe: string | null;
  /** It is the error's column, or its constraint is about such columns only. */
  readonly named: boolean;
  readonly hasTriggers: boolean;
}

// A cast would cut a long text, where an insert rejects it.
const UNWRITTEN = `
  with unwritten as (
    select a.*, typcategory, format_type(atttypid, atttypmod) as type,
      coalesce(pg_get_expr(adbin, adrelid), pg_get_expr(typdefaultbin, 0), case typtype when 'd' then 'null' end) as fallback
    from pg_attribute a join pg_type t on t.oid = atttypid left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum)
    where attrelid = $1::regclass and attnum > 0 and not attisdropped and attgenerated = '' and attname <> all ($2)
  ), checked as (
    select attname from pg_constraint k join pg_attribute on attrelid = conrelid and attnum = any (conkey)
    where conrelid = $1::regclass and conname = $4
  )
  select attname as name,
    case when fallback is null then null
      when typcategory = 'S' then format('select v from jsonb_to_record(jsonb_build_object(''v'', (%s)::text)) r (v %s)', fallback, type)
      else format('select (%s)::%s', fallback, type) end as probe,
    coalesce(attname = $3, false) or attname in (select * from checked)
      and not exists (select * from checked except select attname from unwritten) as named,
    exists (select from pg_trigger where tgrelid = attrelid and tgconstraint = 0 and tgtype & 3 = 3) as "hasTriggers"
  from unwritten order by attnum`;

/**
 * The server reports a default that does not fit just as it reports an event's value that does not.
 * This gives the error to throw in place of a refusal, if the cause is in a column that no event fills.
 */
export async function blame(
  db: Database,
  table: string,
  written: readonly string[],
  cause: pg.DatabaseError,
  limits: CallOptions,
): Promise<Error | undefined> {
  const values = [quoteTable(table), written, cause.column, cause.constraint];
  const unwritten = await db.query<Unwritten>(UNWRITTEN, values, limits);
  for (const { name, probe, named, hasTriggers } of unwritten) {
    // A trigger may fill it from the event, and then other events can get in.
    if (named && hasTriggers) return new Error(cause.message, { cause });
    const fails = (sql: string): Promise<boolean> =>
      db.query(sql, [], limits).then(
        () => false,
        (failure: unknown) => {
          // Any other fault of a default shows by itself, when a row is inserted.
          if (/^(2[23]|42|P0)/.test(codeOf(failure))) return codeOf(failure) === cause.code;
          throw failure;
        },
      );
    if (named || (probe !== null && (await fails(probe)))) {
      return new Outage(
        `${quote(table)} takes no new row, because of the column ${quote(name)}, which no event fills. Change its type, default or constraint, or add it to the destination's columns`,
        { cause },
      );
    }
  }
  return undefined;
}
