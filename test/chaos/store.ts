import { fingerprint } from './checker.js';
import { idOf, numberOf } from './ledger.js';

const logTable = (name) => `
  create table ${name} (seq bigint, id uuid primary key, type text, schema_version integer, key text, key_version bigint,
    payload jsonb, metadata jsonb, tombstone boolean, origin text, occurred_at timestamptz, recorded_at timestamptz)`;

/** The stores' tables, with triggers that note what a finished table would not show. */
export const STORE_TABLES = `
  create table arrivals (position bigserial primary key, destination text, id uuid, at timestamptz default clock_timestamp());
  create function note_arrival() returns trigger language plpgsql as
    'begin insert into arrivals (destination, id) select tg_table_name, id from added; return null; end';

  create table last_written (key text primary key, version bigint, n integer);
  create function note_write() returns trigger language plpgsql as $$
    begin
      insert into last_written values (new.key, new.key_version, (new.payload ->> 'n')::int)
      on conflict (key) do update set version = excluded.version, n = excluded.n;
      return null;
    end $$;
  create table odd_steps ("from" integer, "to" integer);
  create function note_step() returns trigger language plpgsql as
    'begin insert into odd_steps values (old.n, new.n); return null; end';
  create trigger note_step after update on last_written for each row
  when (new.n < old.n or new.n > old.n and new.version <= old.version) execute function note_step();

  -- A table that a relay creates, after it was dropped, is watched too.
  create function watch_table() returns event_trigger language plpgsql as $$
    declare created text := (select min(object_identity) from pg_event_trigger_ddl_commands() where object_type = 'table');
    begin
      if created in ('public.log', 'public.late') then
        execute format('create trigger note_arrival after insert on %s referencing new table as added
          for each statement execute function note_arrival()', created);
      elsif created = 'public.mirror' then
        create trigger note_write after insert or update on mirror for each row execute function note_write();
      end if;
    end $$;
  create event trigger watch_table on ddl_command_end when tag in ('CREATE TABLE') execute function watch_table();

  ${logTable('log')};
  ${logTable('late')};
  create table mirror (key text primary key, key_version bigint, payload jsonb);

  create table chosen (like mirror including all);
  create table leaks (payload jsonb);
  create function note_leak() returns trigger language plpgsql as
    'begin insert into leaks values (new.payload); return null; end';
  create trigger note_leak after insert or update on chosen for each row
  when (new.payload::text like '%@example.com%' or new.payload ->> 'region' is distinct from 'eu') execute function note_leak()`;

/** Calls `visit` with each row of a query, a page at a time. */
async function eachRow(pool, query, visit) {
  const client = await pool.connect();
  await client.query(`begin; declare page cursor for ${query}`);
  for (let rows; (rows = (await client.query('fetch 20000 from page')).rows).length > 0;)
    rows.forEach(visit);
  await client.query('commit');
  client.release();
}

const COLUMNS = `id, type, key, key_version as version, occurred_at as "occurredAt", payload, tombstone,
  schema_version as "schemaVersion", origin, metadata`;

/** The events in the source, each with the destinations for which it is flagged. */
export async function readOutbox(pool) {
  const [copies, lists] = [[], new Map()];
  await eachRow(
    pool,
    `select ${COLUMNS}, seq::float8,
       (select string_agg(destination, ' ') from outbox.deliveries where event_seq = seq and processed) as flagged
     from outbox.events`,
    ({ seq, flagged, ...row }) => {
      if (!lists.has(flagged)) lists.set(flagged, flagged?.split(' ') ?? []);
      copies.push({
        n: numberOf(row.id),
        content: fingerprint(row),
        seq,
        flagged: lists.get(flagged),
      });
    },
  );
  return copies;
}

export async function readLog(pool, table) {
  const rows = [];
  // One that was dropped and never refilled has lost them all.
  if (await exists(pool, table))
    await eachRow(pool, `select ${COLUMNS} from ${table}`, (row) =>
      rows.push({ n: numberOf(row.id), content: fingerprint(row) }),
    );
  return rows;
}

export async function readMirror(pool, table = 'mirror') {
  if (!(await exists(pool, table))) return [];
  return (await pool.query(`select key, key_version::int as version, payload from ${table}`)).rows;
}

/** Those of these events that a log or a mirror holds. */
export async function heldByStores(pool, numbers) {
  const held = [];
  for (const [table, sql, values] of [
    ['log', 'select right(id::text, 12)::int as n from log where id = any ($1)', numbers.map(idOf)],
    [
      'late',
      'select right(id::text, 12)::int as n from late where id = any ($1)',
      numbers.map(idOf),
    ],
    ['mirror', `select n from mirror, cast(payload ->> 'n' as int) n where n = any ($1)`, numbers],
    ['chosen', `select n from chosen, cast(payload ->> 'n' as int) n where n = any ($1)`, numbers],
  ]) {
    if (await exists(pool, table))
      held.push(...(await pool.query(sql, [values])).rows.map(({ n }) => n));
  }
  return [...new Set(held)];
}

/** Adds what the triggers have noted to `notes`, where it outlasts a restore of the store. */
export async function collectNotes(pool, notes) {
  await eachRow(
    pool,
    'select destination, id, at from arrivals order by position',
    ({ destination, id, at }) =>
      notes.arrivals[destination].push({ n: numberOf(id), at: at.getTime() }),
  );
  await eachRow(pool, 'select * from odd_steps', (step) => notes.steps.push(step));
  await eachRow(pool, 'select * from leaks', (leak) => notes.leaks.push(leak));
}

export const FORGET_NOTES = 'truncate arrivals, odd_steps, leaks';

async function exists(pool, table) {
  return (await pool.query('select to_regclass($1) as found', [table])).rows[0].found !== null;
}
