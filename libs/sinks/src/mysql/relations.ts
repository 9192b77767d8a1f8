import {
  type Column,
  type ForeignKey,
  isOfMirror,
  joinSql,
  type Key,
  type Related,
  type Row,
  runOnRows,
  selectRows,
  type Table,
} from '#clients/mysql';
import { quote } from '#core';
import { Misfit } from '#core/sink';
import { findDiffering } from './reading.js';
import type { Plan } from './store.js';

/** From a table to a mirror, through tables that are none. */
type Path = readonly ForeignKey[];

/** A table among its foreign keys. A cascade into another mirror would change rows behind flags that are set. */
export class Relations {
  /** The table's own keys. */
  readonly outgoing: readonly ForeignKey[];
  /** Those of the keys to it that refer to values which a row can change. */
  readonly following: readonly ForeignKey[];
  readonly #incoming: readonly ForeignKey[];
  readonly #all: readonly ForeignKey[];

  constructor(
    private readonly table: Table,
    { sqlName, keys }: Related,
  ) {
    this.#all = keys;
    this.#incoming = keys.filter(({ parent }) => parent === sqlName);
    this.outgoing = keys.filter(({ child }) => child === sqlName);
    this.following = this.#incoming.filter((key) => referredBy(key, table).length > 0);
  }

  /** Throws if removing these rows would reach a mirror. */
  async guardRemoval(gone: readonly Key[]): Promise<void> {
    if (gone.length === 0) return;
    for (const first of this.#incoming)
      await this.#guard(await this.#pathsFrom([first], 'onDelete'), gone);
  }

  /** Throws if a row changes a value that a mirror's rows would follow. */
  async guardChanges(plan: Plan): Promise<void> {
    for (const first of this.following) {
      const paths = await this.#pathsFrom([first], 'onUpdate');
      if (paths.length === 0) continue;
      const keys = (await changingRows(plan, referredBy(first, this.table))).map(({ key }) => key);
      await this.#guard(paths, keys);
    }
  }

  async #pathsFrom(path: Path, event: 'onDelete' | 'onUpdate'): Promise<Path[]> {
    const last = path.at(-1) as ForeignKey;
    if (last[event] === null) return [];
    if (await isOfMirror(this.table.session, last)) return [path];

    const deletes = event === 'onDelete' && last.onDelete === 'cascade';
    const follows = ({ pairs }: ForeignKey): boolean =>
      deletes || pairs.some(([, name]) => last.pairs.some(([changed]) => changed === name));
    const paths: Path[] = [];
    for (const next of this.#all) {
      if (next.parent !== last.child || path.includes(next) || !follows(next)) continue;
      paths.push(...(await this.#pathsFrom([...path, next], deletes ? event : 'onUpdate')));
    }
    return paths;
  }

  async #guard(paths: readonly Path[], keys: readonly Key[]): Promise<void> {
    // With these locks, no row can come to refer to them after the look.
    if (paths.length > 0) await selectRows(this.table, [], keys, 'for update');
    for (const path of paths) {
      const joins = path.map(
        (key, at) => `join ${key.child} t${at + 1} on ${joinSql(key, `t${at + 1}`, `t${at}`)}`,
      );
      const head = `select 1 from ${path[0]?.parent ?? ''} t0 ${joins.join(' ')} where`;
      const found = await runOnRows(this.table, head, keys, { alias: 't0', tail: 'limit 1' });
      if (found.length === 0) continue;
      const { name, child } = path.at(-1) as ForeignKey;
      throw new Misfit(
        `The foreign key ${quote(name)} would carry this change of ${quote(this.table.name)} into the mirror ${child}. This event waits for the events that remove or move those rows.`,
      );
    }
  }
}

/** The mapped columns outside the identity that a foreign key refers to. */
function referredBy({ pairs }: ForeignKey, { columns, identity }: Table): Column[] {
  const names = pairs.map(([, name]) => name.toLowerCase());
  return columns.filter((one) => !identity.includes(one) && names.includes(one.name.toLowerCase()));
}

/** The rows that are in the table, with another value in one of these columns. */
export async function changingRows(
  { table, rows }: Plan,
  columns: readonly Column[],
): Promise<Row[]> {
  const events = rows.map(({ event }) => event);
  const stored = await findDiffering({ ...table, columns }, events);
  return rows.filter((_, at) => stored[at]?.length);
}
