// A unique or exclusion constraint that cannot be deferred is checked row by row, so two rows cannot
// swap their values in place. Within the transaction, which nobody else sees, they first let go of them.
import type { Bind, Field, Plan, Step, Target } from './target.js';
import { partsSql } from './traits.js';

/** A column that such a constraint depends on. */
interface Contested {
  readonly name: string;
  readonly nullable: boolean;
  /** As in `pg_type.typcategory`. */
  readonly category: string;
  readonly isUuid: boolean;
  /** A foreign key leads from it. */
  readonly refers: boolean;
}

/** Gives the plan to carry out next. */
export type Way = (plan: Plan) => Promise<Plan>;

const INDEXES = `
  select json_agg(json_build_object(
    'name', attname, 'nullable', not (attnotnull or typnotnull), 'category', typcategory, 'isUuid', 'uuid'::regtype in (atttypid, typbasetype),
    'refers', exists (select from pg_constraint where contype = 'f' and conrelid = attrelid and attnum = any (conkey))) order by attnum desc) as columns
  from pg_index i, lateral (
      select unnest(i.indkey[0:i.indnkeyatts - 1]) union
      select refobjsubid from pg_depend
      where (classid, objid, refobjid) = ('pg_class'::regclass, i.indexrelid, i.indrelid) and refobjsubid <> all (i.indkey[i.indnkeyatts:])
    ) direct (number), lateral (
      -- With those that a generated column is computed from.
      select direct.number union
      select refobjsubid from pg_attrdef f join pg_depend on (classid, objid, refobjid) = ('pg_attrdef'::regclass, f.oid, adrelid)
      where (adrelid, adnum) = (i.indrelid, direct.number)
    ) used (number)
    join pg_attribute on attnum = used.number join pg_type y on y.oid = atttypid
  where i.indrelid = any (${partsSql('$1::regclass')}) and attrelid = i.indrelid
    and (i.indisunique or i.indisexclusion) and i.indimmediate and not i.indisprimary
  group by i.indexrelid`;

/** The constraints, each with the rows that change a column of it. */
async function contests(plan: Plan): Promise<{ columns: Contested[]; steps: Step[] }[]> {
  const { target, updates } = plan;
  if (updates.length === 0) return [];
  const indexes = await target.query<{ columns: Contested[] }>(INDEXES, [target.quoted]);
  // Partitions have the same ones.
  return [...new Map(indexes.map(({ columns }) => [JSON.stringify(columns), columns])).values()]
    .map((columns) => ({
      columns,
      steps: updates.filter(({ differing = [] }) =>
        differing.some((field) => columns.some(({ name }) => name === field.name)),
      ),
    }))
    .filter(({ steps }) => steps.length > 0);
}

/** A value of the column that no row has or is about to get, in SQL. `steps` has the values to come. */
function spareSql(
  target: Target,
  { quoted, type, place }: Field,
  column: Contested,
  steps: () => string,
): string | undefined {
  const highest = (): string =>
    `greatest((select max(${quoted}) from ${target.quoted}), (select max(v${place}) from ${steps()}))`;
  if (column.refers) return undefined;
  if (column.isUuid) return 'gen_random_uuid()';
  switch (column.category) {
    case 'N':
      return `${highest()} + w.n`;
    case 'D':
      return `${highest()} + w.n * interval '1 day'`;
    case 'S': // The old value stays in it, for a check of its form.
      return `(left(md5(random()::text), 12) || t.${quoted})::${type}`;
    case 'R':
      return `'empty'`;
    case 'B': // As in "unique (owner) where is_default".
      return 'false';
    default:
      return undefined;
  }
}

/** The assignments that give these rows spare values in their `differing` columns, if there are any. */
export async function sparesFor(
  plan: Plan,
  steps: readonly Step[],
): Promise<((bind: Bind) => string) | undefined> {
  const { target, updates, inserts } = plan;
  const columns = (await contests({ ...plan, updates: steps })).flatMap((one) => one.columns);
  const choices = (steps[0]?.differing ?? []).flatMap((field) => {
    const column = columns.find(({ name }) => name === field.name);
    return column && isFree(field) && spareSql(target, field, column, () => '')
      ? [{ field, column }]
      : [];
  });
  if (choices.length === 0) return undefined;
  return (bind) =>
    choices
      .map(({ field, column }) => {
        const coming = (): string => target.steps(bind, [...updates, ...inserts], [field]);
        return `${field.quoted} = ${spareSql(target, field, column, coming) ?? 'null'}`;
      })
      .join(', ');
}

const isFree = ({ primary, generated, identity }: Field): boolean =>
  !primary && !generated && !identity;

/** Updates one column of each constraint to null, if it may, or else to a spare value. */
function stepAside(mayBeNull: boolean): Way {
  return async (plan) => {
    const { target } = plan;
    const aside = new Map<Step, Field[]>();
    for (const { columns, steps } of await contests(plan)) {
      const choices = columns.flatMap((column) => {
        const field = target.fields.find(({ name }) => name === column.name);
        if (!field || !isFree(field)) return [];
        // A null would cut off the rows that follow this one by ON UPDATE CASCADE.
        const referred = target.traits.referenced.flat().includes(field.name);
        const toNull = mayBeNull && column.nullable && !referred;
        return toNull || spareSql(target, field, column, () => '')
          ? [{ column, field, toNull }]
          : [];
      });
      const choice = choices.find(({ toNull }) => toNull) ?? choices[0];
      if (!choice) continue;
      const { column, field, toNull } = choice;
      await target.run((bind) => {
        const coming = (): string =>
          target.steps(bind, [...plan.updates, ...plan.inserts], [field]);
        return `update ${target.quoted} t set ${field.quoted} = ${(!toNull && spareSql(target, field, column, coming)) || 'null'}
          from ${target.steps(bind, steps)} where ${target.matches}`;
      });
      for (const step of steps) aside.set(step, [...(aside.get(step) ?? []), field]);
    }
    const updates = plan.updates.map((step) => ({
      ...step,
      differing: [...(step.differing ?? []), ...(aside.get(step) ?? [])],
    }));
    return { ...plan, updates };
  };
}

/** Has these updates done as a delete and an insert, if nothing else would act on the delete. */
export function reinserting(plan: Plan, steps: readonly Step[]): Plan {
  const { watchesDeletes, hasRules, hasHeirs } = plan.target.traits;
  if (watchesDeletes || hasRules || hasHeirs) return plan;
  const chosen = new Set(steps);
  return {
    ...plan,
    updates: plan.updates.filter((step) => !chosen.has(step)),
    reinserts: [...plan.reinserts, ...chosen],
  };
}

/** In the order in which they are tried. A check constraint may rule out any but the last. */
export const WAYS_TO_MAKE_ROOM: readonly Way[] = [
  stepAside(true),
  stepAside(false),
  async (plan) => {
    const contested = (await contests(plan)).flatMap(({ steps }) => steps);
    return reinserting(plan, contested);
  },
];
