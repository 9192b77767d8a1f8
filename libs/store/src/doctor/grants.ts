import { sql } from 'kysely';
import { jobSchema } from '#core';
import { literal } from '../operating/literal.js';
import { OWN_RELATIONS, readShapes, type Shape } from './blueprint.js';
import { type Check, type Patient, type Problem, some } from './check.js';

/** A privilege on one of the outbox's tables that was granted to a role itself. */
interface Held {
  /** Quoted for SQL. Null stands for PUBLIC. */
  readonly role: string | null;
  readonly privilege: string;
  readonly column: string | null;
  readonly name: string;
}

/** A privilege that `db/grants.sql` gives one of its roles. */
interface Given {
  readonly role: string;
  readonly label: string | null;
}

export const checkGrants: Check = async (patient) => {
  const { made, found } = await readShapes(patient.on);
  const held = await readHeld(patient);
  const listed = await patient.on.rows(
    sql<Given>`select role, label from @schema@.role_privileges() where kind = 'table'`,
  );

  const problems = [...openedFunctions(made, found), ...(await openedSchema(patient))];
  for (const role of new Set(held.map((one) => one.role))) {
    const own = held.filter((one) => one.role === role);
    const isRelay = own.some(
      ({ name, privilege }) => ['leases', 'lanes'].includes(name) && privilege !== 'select',
    );
    const allowed =
      role === null ? [] : listed.filter((given) => isRelay || given.role !== 'relay');
    const excess = own.filter((one) => !allowed.some((given) => covers(given, one)));
    if (excess.length > 0) problems.push(tooMuch(role, excess, patient));
    if (role !== null && isRelay) problems.push(...(await tooLittle(role, patient)));
  }
  return problems;
};

function readHeld({ on }: Patient): Promise<Held[]> {
  return on.rows(
    sql<Held>`select nullif(grantee, 0)::regrole as role, lower(privilege_type) as privilege, "column", relname as name
     from pg_class c, lateral (
       select null, relacl
       union all select quote_ident(attname), attacl from pg_attribute where attrelid = c.oid and not attisdropped
     ) lists ("column", acl), aclexplode(acl)
     where c.oid = any (${OWN_RELATIONS}) and grantee <> relowner
       and not exists (select from pg_roles where oid = grantee and rolsuper)
     order by 1, 4, 2`,
  );
}

function covers(given: Given, { privilege, column, name }: Held): boolean {
  return [privilege, `${privilege} (${column ?? ''})`].some(
    (one) => given.label === `${one} on ${name}`,
  );
}

function tooMuch(role: string | null, excess: readonly Held[], { on }: Patient): Problem {
  const grants = [...new Set(excess.map(({ name }) => name))].map((table) => {
    const privileges = excess
      .filter(({ name }) => name === table)
      .map(({ privilege, column }) => (column ? `${privilege} (${column})` : privilege));
    return `${privileges.join(', ')} on ${on.quoted}.${table}`;
  });
  return {
    cause: `${role ? `The role ${role}` : 'Every role (PUBLIC)'} has more than it needs: ${grants[0] ?? ''}${grants.length > 1 ? `, and rights on ${grants.length - 1} more` : ''}.`,
    remedy:
      'Revoke those rights. Then give each role what it needs with grant_writer, grant_migration, grant_viewer, grant_operator, grant_admin or grant_relay.',
    sql: grants.map((grant) => `revoke ${grant} from ${role ?? 'public'}`),
  };
}

async function tooLittle(role: string, patient: Patient): Promise<Problem[]> {
  const { on } = patient;
  const lacking =
    await on.column(sql`select format('%s on %s', split_part(privilege, ' ', 1), name) as lack
     from pg_roles r, @schema@.role_privileges() n
     where r.oid = ${role}::regrole and n.role = 'relay' and not @schema@.holds(r.oid, kind, object, privilege)
     union
     select 'a row policy on ' || c.oid::regclass from pg_class c, pg_roles r
     where r.oid = ${role}::regrole and relnamespace = to_regnamespace(${jobSchema(on.schema)}) and relrowsecurity
       and not rolbypassrls and not pg_has_role(r.oid, relowner, 'usage') and not exists (
         select from pg_policy, unnest(polroles) member
         where polrelid = c.oid and case member when 0 then true else pg_has_role(r.oid, member, 'usage') end)
     order by 1`);
  if (lacking.length === 0) return [];
  return [
    {
      cause: `The role ${role} has some of a relay's rights, but lacks ${some(lacking)}.`,
      remedy:
        'If the role runs a relay, grant those rights again. If it does not, revoke its rights on the tables leases and lanes.',
      sql: [`select ${on.quoted}.grant_relay(${literal(role)})`],
    },
  ];
}

function openedFunctions(made: Shape, found: Shape): Problem[] {
  const opened = Object.entries(made).flatMap(([label, part]) =>
    part.kind === 'revocation' && !(label in found) && `function ${part.name}` in found ? part : [],
  );
  if (opened.length === 0) return [];
  return [
    {
      cause: `Every role (PUBLIC) may call ${some(opened.map(({ name }) => name.replace(/\(.*/, '')))}.`,
      remedy: 'Revoke that right. A dump that was restored without its privileges can cause this.',
      sql: opened.flatMap((part) => part.sql ?? []),
    },
  ];
}

async function openedSchema({ on }: Patient): Promise<Problem[]> {
  const rows = await on.rows(
    sql`select where has_schema_privilege('public', ${on.quoted}::regnamespace, 'create')`,
  );
  return rows.map(() => ({
    cause: `Every role (PUBLIC) may create objects in the schema ${on.quoted}, such as a function that is called in place of Ferrybox's.`,
    remedy: 'Revoke that.',
    sql: [`revoke create on schema ${on.quoted} from public`],
  }));
}
