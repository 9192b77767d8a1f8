import pg from 'pg';
import type { Query } from '#clients/postgres';
import { quote } from '#core';
import { invalidConfig } from '#core/config';
import { FENCE_CODE, FENCE_WORDS, noFence, outdatedFence } from '../marks.js';
import type { Shape } from './catalog.js';
import { TEXT_SETTINGS } from './settings.js';

// For these the text is the same under any settings, and setting none saves time on every row.
const PLAIN_TYPE = /^(smallint|integer|bigint|numeric|text|character|uuid|date)\b/;

/** Throws if there is a way past the fence. */
export async function checkFence(query: Query, shape: Shape): Promise<void> {
  const [found] = await query<{ body: string }>(
    `select prosrc as body from pg_trigger join pg_proc p on p.oid = tgfoid where tgrelid = $1 and tgname = 'ferrybox_fence'`,
    [shape.oid],
  );
  if (!found) throw noFence(shape.name);
  if (found.body !== bodyOf(shape))
    throw outdatedFence(shape.name, 'was made by another release, or for another key');
  for (const trigger of ['ferrybox_fence', 'ferrybox_fence_truncate']) {
    const [name] = await lacking(query, shape, trigger);
    if (name) throw outdatedFence(shape.name, `is missing or switched off on ${name}`);
  }
  await refuseHeirs(query, shape);
}

/** The function has the name of the table of marks, and runs with its owner's rights. */
export async function installFence(query: Query, shape: Shape): Promise<void> {
  const { sql, marks, key } = shape;
  await refuseHeirs(query, shape);
  const settings = key.every(({ type }) => PLAIN_TYPE.test(type)) ? [] : TEXT_SETTINGS;
  await query(`
    create or replace function ${marks}() returns trigger language plpgsql security definer
    set search_path = pg_catalog, pg_temp ${settings.map((setting) => `set ${setting}`).join(' ')}
    as ${pg.escapeLiteral(bodyOf(shape))};
    revoke execute on function ${marks}() from public`);

  // A partition inherits no trigger for TRUNCATE.
  for (const name of await lacking(query, shape, 'ferrybox_fence_truncate')) {
    await query(`
      create or replace trigger ferrybox_fence_truncate after truncate on ${name} execute function ${marks}();
      alter table ${name} enable always trigger ferrybox_fence_truncate`);
  }
  if ((await lacking(query, shape, 'ferrybox_fence')).length === 0) return;
  await query(`
    create or replace trigger ferrybox_fence after insert or update or delete on ${sql}
    for each row execute function ${marks}();
    alter table ${sql} enable always trigger ferrybox_fence`);
}

/** The table and those of its partitions on which the trigger does not always fire. */
async function lacking(query: Query, { oid }: Shape, trigger: string): Promise<string[]> {
  const bare = await query<{ name: string }>(
    `select relid::text as name from (select $1::regclass union select relid from pg_partition_tree($1)) t (relid)
     where not exists (select from pg_trigger where tgrelid = relid and tgname = $2 and tgenabled = 'A')`,
    [oid, trigger],
  );
  return bare.map(({ name }) => name);
}

async function refuseHeirs(query: Query, { oid, name }: Shape): Promise<void> {
  const heirs = await query(
    'select from pg_inherits join pg_class c on c.oid = inhrelid where inhparent = $1 and not relispartition',
    [oid],
  );
  if (heirs.length === 0) return;
  throw invalidConfig(
    `other tables inherit from ${quote(name)}, and their writes would pass the fence. Make each an entity`,
  );
}

export async function removeFence(query: Query, { marks }: Shape): Promise<void> {
  await query(`drop function if exists ${marks}() cascade`);
}

/**
 * A write locks its record's mark, so that a handover waits for it. A transaction whose snapshot is
 * older than the handover cannot lock the mark, and fails instead of missing it.
 */
function bodyOf({ marks, key, name }: Shape): string {
  function idIn(row: string): string {
    const texts = key.map(({ sql }) => `to_json(${row}.${sql}) #>> '{}'`);
    if (texts.length === 1) return texts.join('');
    return texts
      .map((text) => `replace(replace(${text}, '%', '%25'), '/', '%2F')`)
      .join(` || '/' || `);
  }
  return `
    declare
      id text;
      ids text[];
      held integer;
    begin
      if current_setting('ferrybox.bridge', true) <> '' then
        if current_setting('ferrybox.bridge') = coalesce(pg_partition_root(tg_relid), tg_relid)::oid::text then
          return null;
        end if;
      end if;
      -- A subscriber that is sent the marks is sent only writes that have passed the publisher's fence.
      if current_setting('session_replication_role') = 'replica' then
        if exists (select from pg_subscription_rel where srrelid = ${pg.escapeLiteral(marks)}::regclass)
          and exists (select from pg_stat_subscription where pid = pg_backend_pid())
        then
          return null;
        end if;
      end if;
      if tg_op = 'TRUNCATE' then
        if current_setting('transaction_isolation') in ('repeatable read', 'serializable') then
          raise exception using errcode = 'feature_not_supported', message = format(
            'This transaction may not see which rows of %s are handed over. Run TRUNCATE in READ COMMITTED.', ${pg.escapeLiteral(name)});
        end if;
        lock table ${marks} in share mode;
        ids := array(select legacy_id from ${marks} where epoch % 2 = 1 limit 1);
      else
        ids := array[${idIn('old')}, nullif(${idIn('new')}, ${idIn('old')})];
      end if;
      foreach id in array array_remove(ids, null) loop
        insert into ${marks} as m (legacy_id) values (id)
        on conflict (legacy_id) do update set epoch = m.epoch where m.epoch % 2 = 1 returning epoch into held;
        if held % 2 = 1 then
          raise exception using errcode = '${FENCE_CODE}', message = format(
            'Row %s of %s ${FENCE_WORDS} to the new service. Send the write there.', to_json(id), ${pg.escapeLiteral(name)});
        end if;
      end loop;
      return null;
    end`;
}
