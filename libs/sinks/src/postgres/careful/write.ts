import type { Query } from '#clients/postgres';
import { codeOf, quote } from '#core';
import { Misfit } from '#core/sink';
import { describeActions, type Mirror } from './actions.js';
import { Cascades } from './cascades.js';
import { reinserting, WAYS_TO_MAKE_ROOM } from './make-room.js';
import { carryOut } from './statements.js';
import { referredFields, withHandovers, withMoves } from './succession.js';
import { checkVisible, survey } from './survey.js';
import type { Plan, Target } from './target.js';

/** A cascade or a trigger can change a row after it was written, which another round sets right. */
const ROUNDS = 3;
const TAKEN = /^(23505|23P01)$/;
/** A value or a constraint is in the way, or a trigger objects. */
const REJECTED = /^(22|23|P0)...$/;

/**
 * Makes tables hold what their changes say, whatever their definitions, or throws. It trusts no statement
 * to have done what it says: it looks, writes what differs, and looks again. A joint write names all of
 * the database's `mirrors`. It is the last resort, so only then are values moved out of each other's way.
 */
export async function writeCarefully(
  query: Query,
  targets: readonly Target[],
  mirrors?: readonly Mirror[],
): Promise<void> {
  const plans: Plan[] = [];
  for (const target of targets) {
    await checkVisible(target);
    plans.push(await survey(target));
  }
  if (!mirrors || targets.every((target) => referredFields(target).length === 0))
    return writeRounds(query, plans, mirrors);
  await query('savepoint handing_over');
  try {
    await writeRounds(query, plans, mirrors);
  } catch (error) {
    if (!(error instanceof Misfit)) throw error;
    await query('rollback to handing_over');
    await writeRounds(query, plans, mirrors, true);
  }
}

async function writeRounds(
  query: Query,
  first: readonly Plan[],
  mirrors?: readonly Mirror[],
  handsOver = false,
): Promise<void> {
  let plans = [...first];
  for (let round = 1; plans.some(isOpen); round++) {
    const before = plans;
    const arranged: Plan[] = [];
    for (const plan of before) {
      const moved = await withMoves(plan);
      arranged.push(handsOver ? await withHandovers(moved) : moved);
    }
    await writeOnce(query, arranged, mirrors);
    plans = [];
    for (const plan of before) {
      const left = isOpen(plan) ? await survey(plan.target) : plan;
      // A row that has vanished may have taken others with it, so putting it back is not enough.
      if (isOpen(left) && (round === ROUNDS || left.inserts.length > 0)) throw tookNoEffect(left);
      plans.push(left);
    }
  }
}

const isOpen = ({ deletes, updates, inserts }: Plan): boolean =>
  deletes.length + updates.length + inserts.length > 0;

async function writeOnce(
  query: Query,
  plans: readonly Plan[],
  mirrors?: readonly Mirror[],
): Promise<void> {
  const own = plans.map(({ target }) => ({
    table: target.change.table,
    written: target.fields.map(({ name }) => name),
  }));
  const joint = mirrors !== undefined;
  const actions = await describeActions(query, plans, mirrors ?? own);
  const cascades = new Cascades(query, plans, actions, joint);
  await cascades.checkDeletes();
  const setChildrenBack = await cascades.rememberChildren();
  const checkHidden = await cascades.watchHidden();

  const ready = plans.map((plan) =>
    reinserting(
      plan,
      plan.updates.filter(({ differing = [] }) => differing.some(({ identity }) => identity)),
    ),
  );
  await (joint ? carryOutMakingRoom(query, ready) : carryOut(query, ready));
  await checkHidden();
  await setChildrenBack();
}

async function carryOutMakingRoom(query: Query, plans: readonly Plan[]): Promise<void> {
  await query('savepoint making_room');
  try {
    await carryOut(query, plans);
  } catch (taken) {
    if (!TAKEN.test(codeOf(taken))) throw taken;
    for (const makeRoom of WAYS_TO_MAKE_ROOM) {
      await query('rollback to making_room');
      try {
        const roomy: Plan[] = [];
        for (const plan of plans) roomy.push(await makeRoom(plan));
        await carryOut(query, roomy);
        return;
      } catch (error) {
        if (!REJECTED.test(codeOf(error))) throw error;
      }
    }
    throw new Misfit(
      `${(taken as Error).message}. If rows are exchanging values, make that constraint deferrable`,
    );
  }
}

function tookNoEffect({ target, deletes, inserts, updates }: Plan): Error {
  const table = quote(target.change.table);
  const cause = 'Look for a row security policy, a trigger or a rule that stands in the way.';
  if (deletes.length > 0)
    return new Error(`The row is still in ${table} after it was deleted. ${cause}`);
  // A cascade can be the cause too, and then another event may help.
  if (inserts.length > 0)
    return new Misfit(`The row is not in ${table} after it was written. ${cause}`);
  const differing = updates[0]?.differing ?? [];
  const culprit = differing.find((one) => !one.generated) ?? differing[0];
  const { name = '', generated, identity } = culprit ?? {};
  const remedy = generated
    ? 'Its expression gives another one.'
    : identity
      ? 'Make it GENERATED BY DEFAULT, which can be updated.'
      : cause;
  return new Error(
    `The column ${quote(name)} of ${table} does not hold the value that was written. ${remedy} If the table is meant to set that column, take it out of the destination's columns.`,
  );
}
