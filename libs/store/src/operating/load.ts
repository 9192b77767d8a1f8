import { sql } from 'kysely';
import { textArray } from '#clients/postgres';
import type { Session } from '../session.js';
import { PATIENT } from './chunks.js';

export interface Loaded {
  readonly loaded: number;
  readonly destinations: readonly { readonly destination: string; readonly events: number }[];
}

/** Adds the events of these lines that are not there yet, or in a dry run counts them. */
export function loadLines(
  trx: Session,
  sources: readonly string[],
  lines: readonly string[],
  dryRun: boolean,
): Promise<Loaded> {
  return trx.one(
    sql`with kinds as materialized (
        select type, origin, count(*) as events
        from @schema@.${sql.id(dryRun ? 'check_load' : 'load')}(${sources}, ${textArray(lines)}::text[]::jsonb[]) group by 1, 2)
      select (select coalesce(sum(events), 0)::integer from kinds) as loaded, coalesce(json_agg(owed), '[]') as destinations
      from (
        select d.name as destination, sum(k.events) as events
        from @schema@.destinations d join kinds k on @schema@.takes_loaded(d, k.type, k.origin) group by 1) owed`,
  );
}

/** Throws the server's error if it cannot hold the line's JSON or its times. */
export async function tryLine(on: Session, line: string): Promise<void> {
  await on.rows(
    sql`select count((value #>> '{}')::timestamptz) from jsonb_each(${line}) where key like '%At'`,
    PATIENT,
  );
}
