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
  type Related,
  removeRows,
  type Row,
  selectRows,
  type Session,
  unchecked,
} from '#clients/mysql';
import { Misfit } from '#core/sink';
import { checkGenerated, respell } from './apply.js';
import { moveAside, uniqueColumns } from './aside.js';
import { changingRows, guardChanges, guardRemoval, referredBy } from './cascades.js';
import { checkParents, countOrphans, orphaned } from './orphans.js';
import type { Plan } from './store.js';

export type Step = () => Promise<void>;

/** The steps that met a conflict, with that. */
export async function attempt(steps: readonly Step[]): Promise<Map<Step, Misfit>> {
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
export class Part {
  #gone: readonly Key[];
  #hasSkippedChecks = false;

  private constructor(
    private readonly session: Session,
    private readonly plan: Plan,
    private readonly related: Related,
    /** The keys of mirrors that refer to values which a row can change, and their orphans so far. */
    private readonly followers: ReadonlyMap<ForeignKey, bigint>,
  ) {
    this.#gone = plan.gone;
  }

  static async open(session: Session, plan: Plan, related: Related): Promise<Part> {
    const referring = related.keys.filter(
      (key) => key.parent === related.sqlName && referredBy(key, plan.table).length > 0,
    );
    const followers = new Map<ForeignKey, bigint>();
    for (const key of referring)
      if (await isOfMirror(session, key)) followers.set(key, await countOrphans(session, key));
    // Any other table is owed its cascade.
    if (followers.size < referring.length) followers.clear();
    return new Part(session, { ...plan, gone: await respell(session, plan) }, related, followers);
  }

  /** Always with the checks on, for the sake of tables that the user cannot see. */
  async remove(): Promise<void> {
    await guardRemoval(this.session, this.plan.table, this.related, this.#gone);
    await removeRows(this.session, this.plan.table, this.#gone);
    this.#gone = [];
  }

  async put(): Promise<void> {
    if (this.followers.size > 0) return this.#unchecked(() => this.#put(this.plan.rows));
    await guardChanges(this.session, this.plan, this.related);
    await this.#put(this.plan.rows);
  }

  /** Adds the new rows, though what they refer to may be yet to come. */
  async insertAhead(): Promise<void> {
    const { table, rows } = this.plan;
    const keys = rows.map(({ key }) => key);
    const stored = await selectRows(this.session, table, [], keys);
    const fresh = rows.filter(({ key }) => !stored.has(nameOf(key)));
    await this.#put(fresh, (work) => this.#unchecked(work));
  }

  /** Lets go of what the rows that are to be removed refer to. */
  async detach(): Promise<void> {
    const { table } = this.plan;
    const columns = table.columns.filter((one) => !table.identity.includes(one));
    for (const column of columns.filter((one) => this.#refers(one)))
      await unchecked(this.session, () => moveAside(this.session, table, column, this.#gone));
  }

  async check(): Promise<void> {
    const { session, plan } = this;
    await checkGenerated(session, plan);
    for (const [key, before] of this.followers)
      if ((await countOrphans(session, key)) > before) throw orphaned(key);
    if (!this.#hasSkippedChecks) return;
    for (const key of this.related.keys.filter(({ child }) => child === this.related.sqlName))
      await checkParents(session, plan, key);
  }

  async #put(rows: readonly Row[], around = (work: Step): Promise<void> => work()): Promise<void> {
    const put = (): Promise<void> => around(() => putRows(this.session, this.plan.table, rows));
    for (const makeRoom of [() => this.#moveAside(), () => this.#liftOut()]) {
      const [misfit] = (await attempt([put])).values();
      if (!misfit) return;
      if (!(misfit instanceof Collision)) throw misfit;
      await makeRoom();
    }
    await put();
  }

  async #moveAside(): Promise<void> {
    const { session, plan } = this;
    for (const index of await uniqueColumns(session, plan.table)) {
      const rows = await changingRows(session, plan, index);
      // What refers to nothing is moved with the checks on, so that other tables follow it.
      for (const column of index.toSorted(
        (a, b) => Number(this.#refers(a)) - Number(this.#refers(b)),
      )) {
        const cells = rows.map((row) => row.cells[plan.table.columns.indexOf(column)]);
        const keys = rows.filter((_, at) => cells[at] !== KEEP).map(({ key }) => key);
        const coming = cells.filter((cell) => typeof cell === 'string');
        const move = (): Promise<boolean> =>
          moveAside(session, plan.table, column, [...keys, ...this.#gone], coming);
        const skips = this.#refers(column) || this.followers.size > 0;
        if (await (skips ? unchecked(session, move) : move())) break;
      }
    }
  }

  /** For a column that has no value to spare. Only a row that its event can bring back whole is taken out. */
  async #liftOut(): Promise<void> {
    const { table } = this.plan;
    const isFollowed = this.related.keys.some(
      (key) => key.parent === this.related.sqlName && referredBy(key, table).length > 0,
    );
    if (table.unmapped.some(({ isGenerated }) => !isGenerated)) return;
    if (isFollowed && this.followers.size === 0) return;
    const keys = (await changingRows(this.session, this.plan, table.columns))
      .filter(({ cells }) =>
        cells.every((one, at) => one !== KEEP || table.columns[at]?.isGenerated),
      )
      .map(({ key }) => key);
    await unchecked(this.session, () => removeRows(this.session, table, keys));
  }

  #refers({ name }: Column): boolean {
    const isIt = ([own]: readonly string[]): boolean => own?.toLowerCase() === name.toLowerCase();
    return this.related.keys.some(
      ({ child, pairs }) => child === this.related.sqlName && pairs.some(isIt),
    );
  }

  #unchecked(work: Step): Promise<void> {
    this.#hasSkippedChecks = true;
    return unchecked(this.session, work);
  }
}
