// Writes rows that only fit together. MySQL defers no constraint, so this finds a way that passes
// them, and checks for itself what it could write only with the foreign keys switched off.
import {
  classify,
  Collision,
  type Column,
  type ForeignKey,
  isOfMirror,
  KEEP,
  type Key,
  nameOf,
  putRows,
  removeRows,
  type Row,
  selectRows,
  type Session,
  sqlNameOf,
  unchecked,
} from '#clients/mysql';
import { Misfit } from '#core/sink';
import { checkGenerated, respell } from './apply.js';
import { moveAside, uniqueColumns } from './aside.js';
import { listForeignKeys } from './mirror-keys.js';
import { checkParents, countOrphans, orphaned } from './orphans.js';
import { changingRows, Relations } from './relations.js';
import type { Plan } from './store.js';

type Step = () => Promise<void>;

export async function fitTogether(session: Session, plans: readonly Plan[]): Promise<void> {
  const keys = await listForeignKeys(session);
  const parts: Part[] = [];
  for (const plan of plans) {
    const related = { keys, sqlName: await sqlNameOf(session, plan.table.name) };
    parts.push(await Part.open(plan, new Relations(plan.table, related)));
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

/** The steps that met a conflict, with that. */
async function attempt(steps: readonly Step[]): Promise<Map<Step, Misfit>> {
  const misfits = new Map<Step, Misfit>();
  for (const step of steps) {
    await step().catch((cause: unknown) => {
      const error = classify(cause);
      if (!(error instanceof Misfit)) throw cause;
      misfits.set(step, error);
    });
  }
  return misfits;
}

/** One table's share. A statement that fails is undone alone, and each can be repeated. */
class Part {
  #gone: readonly Key[];
  #hasSkippedChecks = false;

  private constructor(
    private readonly plan: Plan,
    private readonly relations: Relations,
    /** The keys of mirrors that refer to values which a row can change, and their orphans so far. */
    private readonly followers: ReadonlyMap<ForeignKey, bigint>,
  ) {
    this.#gone = plan.gone;
  }

  static async open(plan: Plan, relations: Relations): Promise<Part> {
    const { session } = plan.table;
    const followers = new Map<ForeignKey, bigint>();
    for (const key of relations.following)
      if (await isOfMirror(session, key)) followers.set(key, await countOrphans(session, key));
    // Any other table is owed its cascade.
    if (followers.size < relations.following.length) followers.clear();
    return new Part({ ...plan, gone: await respell(plan) }, relations, followers);
  }

  /** Always with the checks on, for the sake of tables that the user cannot see. */
  async remove(): Promise<void> {
    await this.relations.guardRemoval(this.#gone);
    await removeRows(this.plan.table, this.#gone);
    this.#gone = [];
  }

  async put(): Promise<void> {
    if (this.followers.size > 0) return this.#unchecked(() => this.#put(this.plan.rows));
    await this.relations.guardChanges(this.plan);
    await this.#put(this.plan.rows);
  }

  /** Adds the new rows, though what they refer to may be yet to come. */
  async insertAhead(): Promise<void> {
    const { table, rows } = this.plan;
    const keys = rows.map(({ key }) => key);
    const stored = await selectRows(table, [], keys);
    const fresh = rows.filter(({ key }) => !stored.has(nameOf(key)));
    await this.#put(fresh, (work) => this.#unchecked(work));
  }

  /** Lets go of what the rows that are to be removed refer to. */
  async detach(): Promise<void> {
    const { table } = this.plan;
    const columns = table.columns.filter((one) => !table.identity.includes(one));
    for (const column of columns.filter((one) => this.#refers(one)))
      await unchecked(table.session, () => moveAside(table, column, this.#gone));
  }

  async check(): Promise<void> {
    const { plan } = this;
    await checkGenerated(plan);
    for (const [key, before] of this.followers)
      if ((await countOrphans(plan.table.session, key)) > before) throw orphaned(key);
    if (!this.#hasSkippedChecks) return;
    for (const key of this.relations.outgoing) await checkParents(plan, key);
  }

  async #put(rows: readonly Row[], around = (work: Step): Promise<void> => work()): Promise<void> {
    const put = (): Promise<void> => around(() => putRows(this.plan.table, rows));
    for (const makeRoom of [() => this.#moveAside(), () => this.#liftOut()]) {
      const [misfit] = (await attempt([put])).values();
      if (!misfit) return;
      if (!(misfit instanceof Collision)) throw misfit;
      await makeRoom();
    }
    await put();
  }

  async #moveAside(): Promise<void> {
    const { table } = this.plan;
    const byReferring = (a: Column, b: Column): number =>
      Number(this.#refers(a)) - Number(this.#refers(b));
    for (const index of await uniqueColumns(table)) {
      const rows = await changingRows(this.plan, index);
      // What refers to nothing is moved with the checks on, so that other tables follow it.
      for (const column of index.toSorted(byReferring)) {
        const cells = rows.map((row) => row.cells[table.columns.indexOf(column)]);
        const keys = rows.filter((_, at) => cells[at] !== KEEP).map(({ key }) => key);
        const coming = cells.filter((cell) => typeof cell === 'string');
        const move = (): Promise<boolean> =>
          moveAside(table, column, [...keys, ...this.#gone], coming);
        const skips = this.#refers(column) || this.followers.size > 0;
        if (await (skips ? unchecked(table.session, move) : move())) break;
      }
    }
  }

  /** For a column that has no value to spare. Only a row that its event can bring back whole is taken out. */
  async #liftOut(): Promise<void> {
    const { table } = this.plan;
    if (table.unmapped.some(({ isGenerated }) => !isGenerated)) return;
    if (this.relations.following.length > 0 && this.followers.size === 0) return;
    const keys = (await changingRows(this.plan, table.columns))
      .filter(({ cells }) =>
        cells.every((one, at) => one !== KEEP || table.columns[at]?.isGenerated),
      )
      .map(({ key }) => key);
    await unchecked(table.session, () => removeRows(table, keys));
  }

  #refers({ name }: Column): boolean {
    const isIt = ([own]: readonly string[]): boolean => own?.toLowerCase() === name.toLowerCase();
    return this.relations.outgoing.some(({ pairs }) => pairs.some(isIt));
  }

  #unchecked(work: Step): Promise<void> {
    this.#hasSkippedChecks = true;
    return unchecked(this.plan.table.session, work);
  }
}
