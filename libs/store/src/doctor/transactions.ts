import { sql } from 'kysely';
import { quote } from '#core';
import { literal } from '../operating/literal.js';
import { type Check, figure, type Gap, type Patient, type Problem } from './check.js';

/** Any role can see how many transactions have begun since another, but not how long ago that was. */
const OLD_AGE = 100_000;

const HARM = 'Vacuum cannot remove newer rows, so deliveries slow down.';

interface Holder {
  readonly name: string;
  readonly age: number;
  readonly seconds: number | null;
}

export const checkTransactions: Check = async (patient) => [
  ...(await sessions(patient)),
  ...(await prepared(patient)),
  ...(await slots(patient)),
];

function isOld({ age, seconds }: Holder, { oldAfterMs }: Patient): boolean {
  return seconds === null ? age >= OLD_AGE : seconds * 1000 >= oldAfterMs;
}

function howOld({ age, seconds }: Holder): string {
  return seconds === null ? `${figure(age)} transactions` : `${figure(seconds)} s`;
}

/** It never reads `query`, which can hold another session's data or password. */
async function sessions(patient: Patient): Promise<(Problem | Gap)[]> {
  const open = await patient.on.rows(
    sql<
      Holder & { pid: number }
    >`with others as materialized (select * from pg_stat_activity where pid <> pg_backend_pid())
     select pid, usename as name, date_part('epoch', now() - xact_start) as seconds,
       -- Every snapshot reaches back to the oldest writer, and is not to blame for that.
       coalesce(greatest(age(backend_xid), case when not exists (
         select from others where backend_xid = a.backend_xmin
         union all select from pg_prepared_xacts where transaction = a.backend_xmin) then age(backend_xmin) end), 0) as age
     from others a
     where usename is not null and pid not in (select pid from pg_stat_progress_vacuum)
       -- A standby's feedback comes from a session that has no database.
       and (backend_xid is not null or backend_xmin is not null and datname = current_database() is not false)
     order by age desc, pid`,
  );
  const problems = open
    .filter((session) => isOld(session, patient))
    .map((session) => ({
      cause: `Process ${session.pid} of the role ${quote(session.name)} has held a transaction open for ${howOld(session)}. ${HARM}`,
      remedy:
        'Let the transaction finish, or end it. To end forgotten transactions automatically, set idle_in_transaction_session_timeout.',
      sql: [`select pg_terminate_backend(${session.pid})`],
    }));
  const hidden = open.filter((session) => session.seconds === null && !isOld(session, patient));
  if (hidden.length === 0) return problems;
  const reason = `This role cannot see when ${hidden.length} of the open transactions began, so the check only counted how many transactions came after them. Use a role with pg_read_all_stats for a full check.`;
  return [...problems, { reason }];
}

async function prepared(patient: Patient): Promise<Problem[]> {
  const open = await patient.on.rows(
    sql<
      Holder & { database: string }
    >`select gid as name, database, age(transaction), date_part('epoch', now() - prepared) as seconds
     from pg_prepared_xacts order by prepared`,
  );
  return open
    .filter((transaction) => isOld(transaction, patient))
    .map((transaction) => ({
      cause: `The prepared transaction ${quote(transaction.name)} has waited for ${howOld(transaction)}. ${HARM}`,
      remedy: `Ask its coordinator whether it should commit. Then, in the database ${quote(transaction.database)}, run COMMIT PREPARED or ROLLBACK PREPARED ${literal(transaction.name)}.`,
    }));
}

async function slots({ on }: Patient): Promise<Problem[]> {
  const old = await on.rows(
    sql<{
      name: string;
      age: number;
      active: boolean;
      tables: boolean;
    }>`select slot_name as name, active, greatest(age(xmin), age(catalog_xmin)) as age, age(xmin) >= ${OLD_AGE} as tables
     from pg_replication_slots where greatest(age(xmin), age(catalog_xmin)) >= ${OLD_AGE} order by 1`,
  );
  return old.map(({ name, age, active, tables }) => ({
    cause: `The ${active ? 'active' : 'unused'} replication slot ${quote(name)} is ${figure(age)} transactions behind. ${tables ? HARM : 'It keeps WAL, and vacuum cannot clean the catalogs.'}`,
    remedy: `Let the slot's reader catch up. If that reader will never come back, run: select pg_drop_replication_slot(${literal(name)}).`,
  }));
}
