// When a row is deleted while another takes its place, the rows that refer to it are meant to stay.
import { sparesFor } from './make-room.js';
import { find } from './survey.js';
import { type Field, type Plan, type Step, type Target, textSql, type Values } from './target.js';

interface Succession {
  readonly doomed: Step;
  /** The row that is to have its value of `referred`. */
  readonly heir: Values;
  readonly referred: readonly Field[];
}

/** The columns that each foreign key names, unless that is the primary key, which passes on by its claims. */
export function referredFields({ traits, fields }: Target): Field[][] {
  return traits.referenced.flatMap((names) => {
    const referred = fields.filter(({ name }) => names.includes(name));
    return referred.length === names.length && referred.some(({ primary }) => !primary)
      ? [referred]
      : [];
  });
}

async function successions(
  { target, deletes }: Plan,
  heirs: readonly Step[],
): Promise<Succession[]> {
  const found: Succession[] = [];
  if (deletes.length === 0) return found;
  for (const referred of referredFields(target)) {
    const byValue = new Map(
      heirs.map(({ values }) => [
        JSON.stringify(referred.map(({ place }) => values?.[place])),
        values,
      ]),
    );
    const list = referred.map(({ quoted }) => textSql(`t.${quoted}`)).join(', ');
    const held = await target.run<{ n: number; texts: Values }>(
      (bind) => `select w.n, to_json(array[${list}]) as texts
        from ${target.quoted} t, ${target.steps(bind, deletes)} where ${target.matches}`,
    );
    for (const { n, texts } of held) {
      const heir = byValue.get(JSON.stringify(texts));
      if (heir && !texts.includes(null))
        found.push({ doomed: deletes[n - 1] as Step, heir, referred });
    }
  }
  return found;
}

/**
 * Where a row only gets another primary key, an update takes the place of a delete and an insert.
 * That is so if both have one event key, or one value that is referred to.
 */
export async function withMoves(plan: Plan): Promise<Plan> {
  const { target, deletes, inserts } = plan;
  const { traits, keys, fields, change } = target;
  if (deletes.length === 0 || inserts.length === 0) return plan;
  if (traits.hasHeirs || keys.some(({ identity }) => identity)) return plan;

  const left = new Set(inserts.map(({ at }) => at));
  const moves = new Map<Values, Values>();
  const move = (at: Values, values?: Values): void => {
    if (values && !moves.has(at) && left.delete(values)) moves.set(at, values);
  };
  const successors = new Map(change.removals.map(({ at, successor }) => [at, successor]));
  for (const { at } of deletes) move(at, successors.get(at));
  for (const { doomed, heir } of await successions(plan, inserts)) move(doomed.at, heir);

  const steps = [...moves].map(([at, values]) => ({ at, values }));
  return {
    ...plan,
    deletes: deletes.filter(({ at }) => !moves.has(at)),
    updates: [...plan.updates, ...(await find(target, steps, fields)).values()],
    inserts: inserts.filter(({ at }) => left.has(at)),
  };
}

/** Where any other row takes over a value that is referred to, the old one gives it up now, and is deleted in the next round. */
export async function withHandovers(plan: Plan): Promise<Plan> {
  const found = await successions(plan, [...plan.updates, ...plan.inserts]);
  const differing = [...new Set(found.flatMap(({ referred }) => referred))];
  const doomed = new Set(found.map((one) => one.doomed));
  const steps = [...doomed].map(({ at }) => ({ at, differing }));
  const assignments = await sparesFor(plan, steps);
  if (!assignments) return plan;
  return {
    ...plan,
    deletes: plan.deletes.filter((step) => !doomed.has(step)),
    yielding: { steps, assignments },
  };
}
