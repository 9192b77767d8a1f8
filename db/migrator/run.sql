-- Brings the schema @schema@ up to date. It passes over what the schema has, so it can be run again.
do $ferrybox$
declare
  schema_name constant text := (parse_ident('@schema@'))[1];
  known constant integer := @known@;
  our_checksum constant text := @checksum@;
  our_release constant integer[] := @release@;
  callers constant text[] := array[current_setting('role'), current_setting('search_path'), current_setting('quote_all_identifiers')];
  owner text;
  applied integer := 0;
  step record;
  shape_before jsonb;
  made jsonb;
  held jsonb;
  open_functions text[];
  -- Our functions and views that have not been defined again yet, and those that have.
  stale oid[];
  defined oid[] := '{}';
  object oid;
begin
  perform pg_advisory_xact_lock(hashtextextended('ferrybox ' || schema_name, 0));
  -- Read from the catalog's tables: its cache can be stale after a wait for another migrator.
  select tableowner into owner from pg_tables where schemaname = schema_name and tablename = 'migrations';
  if found then
    select coalesce(max(version), 0) into applied from @schema@.migrations;
  end if;
  if applied < @after@ then
    raise exception 'Schema "%" is at version %, and this SQL follows version @after@. Print it again with --after %.', schema_name, applied, applied;
  elsif applied > known then
    return;
  elsif applied = known then
    -- The functions of a later release stay.
    if exists (select from @schema@.blueprint b where b.checksum = our_checksum or b.release > our_release) then
      return;
    end if;
  end if;

  -- What is added must have the owner of the rest, whose rights the functions run with.
  perform set_config('role', coalesce(nullif(owner, current_user), callers[1]), true),
    set_config('search_path', 'pg_catalog, pg_temp', true), set_config('quote_all_identifiers', 'off', true);
  if owner is null then
    -- Even "if not exists" needs a right on the database that the owner of a schema may lack.
    if not exists (select from pg_namespace where nspname = schema_name) then
      create schema @schema@;
    end if;
    create table @schema@.migrations (
      version integer primary key,
      name text not null,
      checksum text not null,
      -- Code must know the migrations up to this one to work with the schema that results.
      needs_version integer not null,
      applied_at timestamptz not null default now()
    );
    create table @schema@.blueprint (objects jsonb not null, before jsonb);
    insert into @schema@.blueprint values ('{}');
  end if;
  execute @tools@;
  select objects, @schema@.shape() into made, shape_before from @schema@.blueprint;

  -- The first 23 migrations make functions themselves, and build on them. Before any later one, ours are
  -- loosened. The last row is no migration: it is there so that this also happens when none is missing.
  for step in
    select * from (values @migrations@) m (version, name, checksum, needs_version, sql) where version > applied order by version
  loop
    if step.version > 23 and stale is null then
      if applied < 23 then
        made := @schema@.ferrybox_note_changes(made, shape_before);
        shape_before := @schema@.shape();
      end if;
      stale := array(select o.id from @schema@.ferrybox_objects() o where made ? o.label);
      open_functions := array(select proname from pg_proc where oid = any (stale) and not prosecdef);
      held := (select jsonb_agg(h) from @schema@.held_privileges() h);
      perform @schema@.ferrybox_loosen(stale, made);
    end if;
    exit when step.version > known;
    execute step.sql;
    insert into @schema@.migrations values (step.version, step.name, step.checksum, step.needs_version);
  end loop;

  -- Whatever triggers are there now are not ours.
  made := made - array(select key from jsonb_each(made) where value ->> 'kind' in ('function', 'revocation', 'view', 'trigger'));
  shape_before := shape_before - array(
    select key from jsonb_each(shape_before) where value ->> 'kind' = 'trigger' except select label from @schema@.ferrybox_objects());

  for step in select * from (values @definitions@) d (kind, name, sql) loop
    if step.kind = 'function' then
      object := @schema@.ferrybox_define_function(step.name, step.sql, stale);
    elsif step.kind = 'view' then
      object := @schema@.ferrybox_define_view(step.name, step.sql, stale);
    else
      execute step.sql;
    end if;
    stale := array_remove(stale, object);
    defined := defined || object;
  end loop;
  perform @schema@.ferrybox_drop_function(oid, stale) from pg_proc where oid = any (stale) and pronamespace = '@schema@'::regnamespace;
  for step in select label from @schema@.ferrybox_objects() o where kind = 'view' and o.id = any (stale) loop
    execute 'drop ' || step.label;
  end loop;

  -- What was defined counts as changed, even if someone had made it so by hand.
  shape_before := shape_before - array(
    select unnest(array[label, regexp_replace(label, '^function', 'revocation')])
    from @schema@.ferrybox_objects() o where o.id = any (defined));
  made := @schema@.ferrybox_note_changes(made, shape_before);
  update @schema@.blueprint set objects = made, checksum = our_checksum, release = our_release;
  perform @schema@.ferrybox_grant_again(held, open_functions);

  -- Default privileges may give every new table to a public role, as they do behind a data API.
  for step in
    select distinct c.oid::regclass as relation, case when grantee = 0 then 'public' else grantee::regrole::text end as grantee
    from pg_class c, aclexplode(relacl)
    where owner is null and relnamespace = '@schema@'::regnamespace and grantee <> relowner
      and (made ?| array['table ' || c.oid::regclass, 'view ' || c.oid::regclass] or relname in ('migrations', 'blueprint'))
  loop
    execute format('revoke all on %s from %s', step.relation, step.grantee);
  end loop;

  drop function @schema@.ferrybox_note_changes, @schema@.ferrybox_objects, @schema@.ferrybox_loosen, @schema@.ferrybox_drop_function,
    @schema@.ferrybox_define_function, @schema@.ferrybox_define_view, @schema@.ferrybox_grant_again, @schema@.ferrybox_lock_tables;
  perform set_config('role', callers[1], true), set_config('search_path', callers[2], true),
    set_config('quote_all_identifiers', callers[3], true);
end
$ferrybox$;
