import { sql } from 'kysely';
import type { Check } from './check.js';

const NO_VACUUM = 'dead rows pile up, and deliveries slow down';

const HARM: Readonly<Record<string, string>> = {
  fsync: 'a power cut can corrupt the database',
  synchronous_commit: 'a crash can lose events that were committed, and even delivered',
  autovacuum: NO_VACUUM,
  track_counts: NO_VACUUM,
};

interface Setting {
  readonly name: string;
  /** What to alter. Null if it is set for this connection alone. */
  readonly scope: string | null;
}

/** Those of the server, of this database, and of each role that can use the outbox. */
export const checkSettings: Check = async ({ on }) => {
  const off = await on.rows(
    sql<Setting>`select name, case when source = 'client' then null else 'system' end as scope from pg_settings
     where name = any (${Object.keys(HARM)}) and setting = 'off' and source not in ('database', 'user', 'database user', 'global')
     union all
     select option_name, case when setrole = 0 and setdatabase <> 0 then format('database %I', datname)
       else 'role ' || coalesce(nullif(setrole, 0)::regrole::text, 'all') || coalesce(' in database ' || quote_ident(datname), '') end
     from pg_db_role_setting left join pg_database d on d.oid = setdatabase, pg_options_to_table(setconfig)
     where option_name = any (${Object.keys(HARM)}) and option_value ~* '^(off|false|no|0)$' and datname = current_database() is not false
       and has_schema_privilege(nullif(setrole, 0), to_regnamespace(${on.quoted}), 'usage') is not false
     order by 1, 2`,
  );
  return off.map(({ name, scope }) => {
    const cause = `${name} is off for ${scope === 'system' ? 'the server' : `the ${scope ?? 'connection'}`}, so ${HARM[name] ?? ''}.`;
    if (scope === null)
      return { cause, remedy: 'Take the setting out of the URL and of PGOPTIONS.' };
    return scope === 'system'
      ? {
          cause,
          remedy:
            "Turn the setting on in the server's settings or on its command line, or with these statements.",
          sql: [`alter system set ${name} = on`, 'select pg_reload_conf()'],
        }
      : {
          cause,
          remedy: 'Reset the setting, and let the clients connect again.',
          sql: [`alter ${scope} reset ${name}`],
        };
  });
};
