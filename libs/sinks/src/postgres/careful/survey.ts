import { quote } from '#core';
import { type Field, type Plan, type Step, type Target, textSql } from './target.js';

/** A step whose row is there. */
interface Found extends Step {
  /** The row's own spelling of its key. */
  readonly id: string;
  readonly differing: readonly Field[];
}

/** Compares a table with what it is to hold, and gives the steps that are still needed. */
export async function survey(target: Target): Promise<Plan> {
  const { rows, removals } = target.change;
  const wanted = rows.map((values) => ({ at: values, values }));
  const present = await find(target, wanted, target.fields);
  const kept = new Set([...present.values()].map(({ id }) => id));
  const doomed = new Map(
    [...(await find(target, removals, [])).values()].map((one) => [one.id, one]),
  );
  return {
    target,
    deletes: [...doomed.values()].filter(({ id }) => !kept.has(id)),
    updates: [...present.values()].filter(({ differing }) => differing.length > 0),
    inserts: wanted.filter((step) => !present.has(step)),
    reinserts: [],
  };
}

/** A row that row security hides cannot be deleted either, and looks just like one that is gone. */
export async function checkVisible(target: Target): Promise<void> {
  if (!target.traits.hidesRows) return;
  const written = target.change.removals.filter((removal) => removal.written);
  if ((await find(target, written, [])).size === written.length) return;
  throw new Error(
    `The mirror wrote this row to ${quote(target.change.table)} and no longer sees it, so row security may be hiding it. Give its role a policy that shows every row, or delete the row yourself and skip the event.`,
  );
}

/** Values are compared as text, as not every type has an equality, and some have a loose one. */
export async function find(
  target: Target,
  steps: readonly Step[],
  fields: readonly Field[],
): Promise<Map<Step, Found>> {
  if (steps.length === 0) return new Map();
  // An event that is older than a generated column has no value for it.
  const differences = fields.map(
    ({ quoted, place, type, generated }) =>
      `case when ${generated ? `num_nulls(w.v${place}) = 0 and ` : ''}${textSql(`t.${quoted}`)} collate "C" is distinct from ${textSql(`w.v${place}::${type}`)} collate "C" then ${place} end`,
  );
  const rows = await target.run<{ n: number; id: string; places: number[] }>(
    (bind) => `
      select w.n, t.* from ${target.steps(bind, steps, fields)}, lateral (
        select row(${target.keys.map(({ quoted }) => `t.${quoted}`).join(', ')})::text as id,
          array_remove(array[${differences.join(', ')}]::smallint[], null) as places
        from ${target.quoted} t where ${target.matches} offset 0) t`,
  );
  return new Map(
    rows.map(({ n, id, places }) => {
      const step = steps[n - 1] as Step;
      const differing = fields.filter(
        ({ place }) => places.includes(place) && step.values?.[place] !== undefined,
      );
      return [step, { ...step, id, differing }];
    }),
  );
}
