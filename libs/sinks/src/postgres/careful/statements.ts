import pg from 'pg';
import type { Query } from '#clients/postgres';
import { type Bind, type Field, type Plan, run } from './target.js';

type Statement = (bind: Bind) => string;

const PARTS = { remove, takeOut, giveUp, update, putBack, insert };

/**
 * Carries plans out as one statement, because foreign keys are checked, and cascades run, only at a
 * statement's end. Unique values are checked row by row, so the parts that free some come first.
 */
export async function carryOut(query: Query, plans: readonly Plan[]): Promise<void> {
  const parts = new Map<string, Statement>();
  for (const [name, partOf] of Object.entries(PARTS)) {
    for (const [index, plan] of plans.entries()) {
      const part = partOf(plan, index);
      if (!part) continue;
      const returned = partOf === takeOut ? `w.n, row(t.*)::${plan.target.quoted}` : '1';
      // A WITH clause cannot hold a statement that rules rewrite.
      if (plan.target.traits.hasRules) await run(query, part);
      else parts.set(`"${name} ${index}"`, (bind) => `${part(bind)} returning ${returned}`);
    }
  }
  if (parts.size === 0) return;
  await run(
    query,
    (bind) => `with ${[...parts].map(([name, part]) => `${name} as (${part(bind)})`).join(', ')}
      select ${[...parts.keys()].map((name) => `(select count(*) from ${name})`).join(', ')}`,
  );
}

function remove({ target, deletes }: Plan): Statement | undefined {
  if (deletes.length === 0) return undefined;
  return (bind) =>
    `delete from ${target.quoted} t using ${target.steps(bind, deletes)} where ${target.matches}`;
}

function takeOut(plan: Plan): Statement | undefined {
  return remove({ ...plan, deletes: plan.reinserts });
}

function giveUp({ target, yielding }: Plan): Statement | undefined {
  if (!yielding) return undefined;
  return (bind) => `update ${target.quoted} t set ${yielding.assignments(bind)}
    from ${target.steps(bind, yielding.steps)} where ${target.matches}`;
}

function update({ target, updates }: Plan): Statement | undefined {
  const differing = new Set(updates.flatMap((step) => step.differing ?? []));
  const fields = target.fields.filter(
    (one) => differing.has(one) && !one.generated && !one.identity,
  );
  if (fields.length === 0) return undefined;
  return (bind) => `
    update ${target.quoted} t set ${fields.map(({ quoted, place }) => `${quoted} = w.v${place}`).join(', ')}
    from ${target.steps(bind, updates, fields)} where ${target.matches}`;
}

function putBack({ target, reinserts }: Plan, index: number): Statement | undefined {
  if (reinserts.length === 0) return undefined;
  const columns = target.traits.columns
    .filter(({ generated }) => !generated)
    .map(({ name }) => pg.escapeIdentifier(name));
  const values = columns.map((column) => {
    const field = target.fields.find(({ quoted }) => quoted === column);
    return field ? `w.v${field.place}` : `(taken.whole).${column}`;
  });
  return (bind) => `
    insert into ${target.quoted} (${columns.join(', ')}) overriding system value select ${values.join(', ')}
    from ${target.steps(bind, reinserts, writable(target.fields))} join "takeOut ${index}" taken (n, whole) using (n)`;
}

function insert({ target, inserts }: Plan): Statement | undefined {
  if (inserts.length === 0) return undefined;
  const fields = writable(target.fields);
  return (bind) => `
    insert into ${target.quoted} (${fields.map(({ quoted }) => quoted).join(', ')}) overriding system value
    select ${fields.map(({ place }) => `w.v${place}`).join(', ')} from ${target.steps(bind, inserts, fields)}`;
}

const writable = (fields: readonly Field[]): Field[] =>
  fields.filter(({ generated }) => !generated);
