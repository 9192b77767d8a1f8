// Writes rows that only fit together. MySQL defers no constraint, so this finds a way that passes
// them, and checks for itself what it could write only with the foreign keys switched off.
import { type Session, sqlNameOf } from '#clients/mysql';
import type { Misfit } from '#core/sink';
import { attempt, Part, type Step } from './fit-table.js';
import { listForeignKeys } from './mirror-keys.js';
import type { Plan } from './store.js';

export async function fitTogether(session: Session, plans: readonly Plan[]): Promise<void> {
  const keys = await listForeignKeys(session);
  const parts: Part[] = [];
  for (const plan of plans) {
    const related = { keys, sqlName: await sqlNameOf(session, plan.table.name) };
    parts.push(await Part.open(session, plan, related));
  }

  // What can go first does, as that frees its values.
  const removals = await inAnyOrder(parts.map((part) => () => part.remove()));
  const puts = await inAnyOrder(parts.map((part) => () => part.put()));
  if (puts.size > 0) {
    await attempt(parts.map((part) => () => part.insertAhead()));
    await inAnyOrder([...puts.keys()]).then(throwFirst);
  }
  if ((await inAnyOrder([...removals.keys()])).size > 0) {
    for (const part of parts) await part.detach();
    await inAnyOrder([...removals.keys()]).then(throwFirst);
  }
  for (const part of parts) await part.check();
}

/** Tries again for as long as one step has made way for another. */
async function inAnyOrder(steps: readonly Step[]): Promise<Map<Step, Misfit>> {
  const misfits = await attempt(steps);
  return misfits.size < steps.length ? inAnyOrder([...misfits.keys()]) : misfits;
}

function throwFirst(misfits: Map<Step, Misfit>): void {
  for (const misfit of misfits.values()) throw misfit;
}
