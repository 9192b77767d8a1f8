// A mirrored row changes by its own events, and never by a foreign key's action. The source may
// still have the row, and its event may have been delivered already, so nothing would put it back.
import { only, type Query } from '#clients/postgres';
import { quote } from '#core';
import { Misfit } from '#core/sink';
import type { Action } from './actions.js';
import { type Bind, type Plan, run, type Step, textSql, type Values } from './target.js';
import { partsSql } from './traits.js';

/** The actions that one round of plans can set off. */
export class Cascades {
  constructor(
    private readonly query: Query,
    private readonly plans: readonly Plan[],
    private readonly actions: readonly Action[],
    private readonly joint: boolean,
  ) {}

  /** Throws if a delete would reach a mirrored row that the plans do not themselves delete or change. */
  async checkDeletes(): Promise<void> {
    const unseen = this.actions.filter(({ hidden }) => hidden).map(({ child }) => child);
    const visible = this.actions.filter(
      ({ parent, hidden }) => !hidden && !unseen.includes(parent),
    );
    const guarded = visible.filter(harmsOnDelete);
    const deleting = this.plans.filter(({ deletes }) => deletes.length > 0);
    if (guarded.length === 0 || deleting.length === 0) return;
    // A child that is being inserted holds a lock on its parent, so the next statement sees all of them.
    for (const { target, deletes } of deleting) await target.lock(deletes);

    const passedThrough = visible.filter(
      ({ mirrored, onDelete }) => !mirrored && onDelete === 'cascade',
    );
    const edges = [...guarded, ...passedThrough].map(
      ({ parent, child, joins }, index) => `
        select c.tableoid, c.ctid, ${index < guarded.length ? index : 'null::integer'} from ${parent} p join ${child} c on ${joins}
        where p.tableoid = hit.relation and p.ctid = hit.address`,
    );
    const [harm] = await run<{ action: number }>(
      this.query,
      (bind) => `
        with recursive hit (relation, address, action) as (
          select *, null::integer from (${addressesOf(bind, deleting, (plan) => plan.deletes)}) doomed
          union select next.* from hit, lateral (${edges.join(' union all ')}) next where hit.action is null
        )
        select action from hit
        where action is not null and not exists (
          select from (${addressesOf(bind, this.plans, touched)}) own where (own.tableoid, own.ctid) = (relation, address))
        limit 1`,
    );
    if (harm) throw wouldChange(guarded[harm.action] as Action);
  }

  /**
   * Where this role cannot see the children, the server's counts of changed rows tell afterwards whether
   * an action reached a mirror. The result throws if so.
   */
  async watchHidden(): Promise<() => Promise<void>> {
    const deletes = this.plans.some((plan) => plan.deletes.length > 0);
    const harms = (one: Action): boolean =>
      (deletes && harmsOnDelete(one)) || (!this.joint && harmsOnUpdate(one));
    const isAnyHidden = this.actions.some(({ hidden }) => hidden);
    const watched = isAnyHidden ? this.actions.filter((one) => one.apart && harms(one)) : [];
    const count = async ({ childOid }: Action): Promise<string> =>
      only(
        await this.query<{ changed: string }>(
          `select sum(pg_stat_get_xact_tuples_deleted(part) + pg_stat_get_xact_tuples_updated(part)) as changed
           from unnest(${partsSql('$1::regclass')}) part`,
          [childOid],
        ),
      ).changed;
    const before = new Map<Action, string>();
    for (const action of watched) before.set(action, await count(action));
    return async () => {
      for (const [action, changed] of before)
        if ((await count(action)) !== changed) throw wouldChange(action);
    };
  }

  /**
   * Notes the mirrored rows that an ON UPDATE action is about to change. The result sets them back.
   * Where that is RESTRICT, a joint write gives them a null meanwhile, as their value may be passing to another parent.
   */
  async rememberChildren(): Promise<() => Promise<void>> {
    const noted: [Action, Values[]][] = [];
    const isInTheWay = (one: Action): boolean =>
      this.joint && one.restricts && one.mirrored && one.filled && !one.apart;
    for (const action of this.actions) {
      const isHarmed = harmsOnUpdate(action) && !action.hidden;
      if (!isHarmed && !isInTheWay(action)) continue;
      for (const { target, updates, yielding } of this.plans) {
        const steps = [...updates, ...(yielding?.steps ?? [])].filter(({ differing = [] }) =>
          differing.some(({ name }) => action.referenced.includes(name)),
        );
        if (target.traits.rootOid !== action.parentOid || steps.length === 0) continue;
        await target.lock(steps);
        const rows = await run<{ texts: Values }>(
          this.query,
          (bind) => `
            select to_json(array[${action.columns.map(({ quoted }) => textSql(`c.${quoted}`)).join(', ')}]) as texts
            from (${target.addresses(bind, steps)}) changing
              join ${action.parent} p on (p.tableoid, p.ctid) = (changing.tableoid, changing.ctid)
              join ${action.child} c on ${action.joins}
            where not exists (select from (${addressesOf(bind, this.plans, touched)}) own where (own.tableoid, own.ctid) = (c.tableoid, c.ctid))`,
        );
        if (rows.length === 0) continue;
        const was = rows.map(({ texts }) => texts);
        noted.push([action, was]);
        if (!action.restricts) continue;
        const emptied = (texts: Values): Values =>
          texts.map((text, place) => (action.columns[place]?.primary ? text : null));
        await this.#setBack(action, was.map(emptied));
      }
    }
    return async () => {
      for (const [action, rows] of noted) {
        // The children's own events wait for this one, and cannot come along. They will have the last word.
        const kept = this.joint && action.apart ? await this.#stillValid(action, rows) : rows;
        if (kept.length > 0) await this.#setBack(action, kept);
      }
    };
  }

  /** Those of the noted rows whose old value is still one that a parent has. */
  async #stillValid(
    { columns, parent, joins }: Action,
    rows: readonly Values[],
  ): Promise<Values[]> {
    const values = columns.map(
      ({ quoted, type }, place) => `(noted.was ->> ${place})::${type} as ${quoted}`,
    );
    const found = await this.query<{ was: Values }>(
      `select noted.was from json_array_elements($1) noted (was), lateral (select ${values.join(', ')}) c
       where exists (select from ${parent} p where ${joins})`,
      [JSON.stringify(rows)],
    );
    return found.map(({ was }) => was);
  }

  /** If the value that they referred to is gone, this violates the foreign key. */
  async #setBack(action: Action, rows: readonly Values[]): Promise<void> {
    const columns = action.columns.map((column, place) => ({
      ...column,
      place,
      value: `("ferrybox row" ->> ${place})::${column.type}`,
    }));
    const equations = (some: typeof columns): string[] =>
      some.map(({ quoted, value }) => `${quoted} = ${value}`);
    const keys = columns.filter(({ primary }) => primary);
    const others = columns.filter(({ primary }) => !primary);
    if (keys.length === 0 || others.length === 0) throw wouldChange(action);
    const matches = equations(keys).map((one) => `c.${one}`);
    const restored = await this.query(
      `update ${action.child} c set ${equations(others).join(', ')} from json_array_elements($1) "ferrybox row"
       where ${matches.join(' and ')} returning 1`,
      [JSON.stringify(rows)],
    );
    if (restored.length < rows.length) throw wouldChange(action);
  }
}

const harmsOnDelete = ({ mirrored, onDelete, filled }: Action): boolean =>
  mirrored && (onDelete === 'cascade' || (onDelete === 'set' && filled));

const harmsOnUpdate = ({ mirrored, onUpdate, filled }: Action): boolean =>
  mirrored && onUpdate && filled;

const touched = ({ deletes, updates, yielding }: Plan): Step[] => [
  ...deletes,
  ...updates,
  ...(yielding?.steps ?? []),
];

function addressesOf(
  bind: Bind,
  plans: readonly Plan[],
  stepsOf: (plan: Plan) => readonly Step[],
): string {
  return plans
    .filter((plan) => stepsOf(plan).length > 0)
    .map((plan) => plan.target.addresses(bind, stepsOf(plan)))
    .join(' union all ');
}

function wouldChange({ name, childName }: Action): Misfit {
  return new Misfit(
    `The foreign key ${quote(name)} would delete or change rows of the mirror ${childName}, which have no event that says so. This event waits until they have one. If that table is no longer a mirror, drop its table of versions.`,
  );
}
