-- Carries out the lists in grants.sql.

-- One row for each role, privilege and object. The target is null where a name matches nothing.
-- The label is that of held_privileges(). It is null for what does not tell one role from another.
create function @schema@.role_privileges()
returns table (role text, label text, privilege text, kind text, object oid, name text, target text)
language sql stable set search_path = pg_catalog, pg_temp set quote_all_identifiers = off set jit = off as $$
  with ours (name) as materialized (
    select jsonb_object_keys(objects) from @schema@.blueprint
  ), objects (kind, oid, name, target, in_star) as materialized (
    select 'table', oid, relname::text, oid::regclass::text,
      case relkind when 'r' then 'table ' else 'view ' end || oid::regclass in (table ours)
    from pg_class where relnamespace = '@schema@'::regnamespace and relkind in ('r', 'v')
    union all
    select 'function', oid, proname::text, oid::regprocedure::text, not prosecdef
    from pg_proc where pronamespace = '@schema@'::regnamespace
      and (pronargs = 0 and proname in ('shape', 'held_privileges')
        or 'function ' || oid::regprocedure in (table ours))
  ), jobs as (
    select oid, nspname::text from pg_namespace where nspname = (parse_ident('@schema@'))[1] || '_jobs'
  ), of_jobs (role, privileges, kind, oid, name, target) as (
    select 'relay', '{usage}'::text[], 'schema', oid, nspname, oid::regnamespace::text from jobs
    union all
    select 'relay', '{execute}', 'function', p.oid, nspname || '.' || proname, p.oid::regprocedure::text
    from jobs join pg_proc p on pronamespace = jobs.oid
    union all
    select role, privileges, kind, c.oid, nspname || '.' || relname, c.oid::regclass::text
    from jobs join pg_class c on relnamespace = jobs.oid join (values
      ('relay', '{select, insert, update, delete}'::text[], 'table', '{r, v}'::"char"[]),
      ('relay', '{usage}', 'sequence', '{S}'),
      -- For the doctor.
      ('viewer', '{select}', 'sequence', '{S}')
    ) given (role, privileges, kind, relkinds) on relkind = any (relkinds)
  )
  select r.role, 'usage on schema', 'usage', 'schema', '@schema@'::regnamespace::oid, (parse_ident('@schema@'))[1], 'schema @schema@'
  from @schema@.grant_roles() r
  union
  select r.role, case when listed <> '*' or privilege <> 'execute' then privilege || ' on ' || o.name end,
    privilege, o.kind, o.oid, (parse_ident('@schema@'))[1] || '.' || coalesce(o.name, listed), o.kind || ' ' || o.target
  from @schema@.grant_roles() r join @schema@.grant_list() l on l.role = any (r.includes)
    cross join regexp_split_to_table(l.privileges, ',\s*') privilege
    cross join regexp_split_to_table(l.names, ',\s*') listed
    left join objects o on (o.kind = 'function') = (privilege = 'execute') and (o.name = listed or listed = '*' and o.in_star)
  union
  select r.role, null, privilege, j.kind, j.oid, j.name, j.kind || ' ' || j.target
  from @schema@.grant_roles() r join of_jobs j on j.role = any (r.includes), unnest(j.privileges) privilege
$$;

create function @schema@.grant_as(p_role text, variadic p_grantees regrole[]) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  jobs constant regnamespace := to_regnamespace((parse_ident('@schema@'))[1] || '_jobs');
  -- A relay that installed the job queue itself keeps that to itself.
  owns_jobs constant boolean := (select pg_has_role(nspowner, 'usage') from pg_namespace where oid = jobs);
  given record;
  private regclass;
  grantee regrole;
begin
  for given in
    select privilege, target from @schema@.role_privileges()
    where role = p_role and target is not null and (owns_jobs or split_part(name, '.', 1) = (parse_ident('@schema@'))[1])
  loop
    execute format('grant %s on %s to %s', given.privilege, given.target, array_to_string(p_grantees, ', '));
  end loop;

  if p_role = 'relay' and owns_jobs then
    -- graphile-worker turns row security on, which shuts out every role but the owner.
    for private, grantee in
      select oid, id from pg_class c, unnest(p_grantees) id where relnamespace = jobs and relrowsecurity
        and not exists (select from pg_policy where polrelid = c.oid and polroles = array[id::oid])
    loop
      execute format('drop policy if exists relay_%s on %s', grantee::oid, private);
      execute format('create policy relay_%s on %s to %s using (true)', grantee::oid, private, grantee);
    end loop;
  end if;
end
$$;

-- The database roles that were given one of ours. Nothing records that: they are those that hold all
-- of its privileges. So a role that was given less, or has had some revoked, never gains any.
create function @schema@.granted_roles(p_held jsonb) returns table (role text, grantee regrole)
language sql stable as $$
  select given.role, held.grantee::regrole
  from @schema@.blueprint, jsonb_each(privileges) given (role, labels), (
    select grantee, jsonb_agg(label) as labels from jsonb_to_recordset(p_held) h (grantee oid, label text)
    where grantee <> 0 group by grantee) held
  where held.labels @> given.labels
$$;

-- The job queue is installed and upgraded after the outbox, so its new objects are granted apart.
-- It only reads if nothing is lacking, or if the caller is not the owner.
create function @schema@.grant_job_queue() returns void
language plpgsql set search_path = pg_catalog, pg_temp set jit = off as $$
declare
  schema_name constant text := (parse_ident('@schema@'))[1];
  lacking record;
begin
  if (select pg_has_role(nspowner, 'usage') from pg_namespace where nspname = schema_name || '_jobs') is not true
    or not (select pg_has_role(relowner, 'usage') from pg_class where oid = '@schema@.blueprint'::regclass)
  then
    return;
  end if;
  for lacking in
    with granted as materialized (select * from @schema@.granted_roles((select jsonb_agg(h) from @schema@.held_privileges() h)))
    select distinct role, grantee from granted join @schema@.role_privileges() using (role)
    where split_part(name, '.', 1) <> schema_name and not @schema@.holds(grantee, kind, object, privilege)
  loop
    perform pg_advisory_xact_lock(hashtextextended('ferrybox ' || schema_name, 0));
    perform @schema@.grant_as(lacking.role, lacking.grantee);
  end loop;
end
$$;

-- Whether a role has one of role_privileges(), by whatever means.
create function @schema@.holds(p_grantee oid, p_kind text, p_object oid, p_privilege text) returns boolean
language sql stable
return case p_kind
  when 'schema' then has_schema_privilege(p_grantee, p_object, p_privilege)
  when 'function' then has_function_privilege(p_grantee, p_object, p_privilege)
  when 'sequence' then has_sequence_privilege(p_grantee, p_object, p_privilege)
  when 'table' then coalesce(
    (select has_column_privilege(p_grantee, p_object, attnum, split_part(p_privilege, ' ', 1)) from pg_attribute
     where attrelid = p_object and quote_ident(attname) = substring(p_privilege from '[(](.*)[)]')),
    has_table_privilege(p_grantee, p_object, split_part(p_privilege, ' ', 1)))
end;
