// A cascade into another mirror would change rows behind flags that are set.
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
  type Session,
  type Table,
} from '#clients/mysql';
import { quote } from '#core';
import { Misfit } from '#core/sink';
import { findStored } from './reading.js';
import type { Plan } from './store.js';

/** From a table to a mirror, through tables that are none. */
type Path = readonly ForeignKey[];

/** The mapped columns outside the identity that a foreign key refers to. */
export function referredBy({ pairs }: ForeignKey, { columns, identity }: Table): Column[] {
  const names = pairs.map(([, name]) => name.toLowerCase());
  return columns.filter((one) => !identity.includes(one) && names.includes(one.name.toLowerCase()));
}

/** Throws if removing these rows would reach a mirror. */
export async function guardRemoval(
  session: Session,
  table: Table,
  { sqlName, keys }: Related,
  gone: readonly Key[],
): Promise<void> {
  if (gone.length === 0) return;
  for (const first of keys.filter(({ parent }) => parent === sqlName))
    await guard(session, table, await pathsFrom(session, keys, [first], 'onDelete'), gone);
}

/** Throws if a row changes a value that a mirror's rows would follow. */
export async function guardChanges(
  session: Session,
  plan: Plan,
  { sqlName, keys }: Related,
): Promise<void> {
  for (const first of keys.filter(({ parent }) => parent === sqlName)) {
    const columns = referredBy(first, plan.table);
    const paths = columns.length > 0 ? await pathsFrom(session, keys, [first], 'onUpdate') : [];
    if (paths.length === 0) continue;
    const changing = await changingRows(session, plan, columns);
    await guard(
      session,
      plan.table,
      paths,
      changing.map(({ key }) => key),
    );
  }
}

/** The rows that are in the table, with another value in one of these columns. */
export async function changingRows(
  session: Session,
  { table, rows }: Plan,
  columns: readonly Column[],
): Promise<Row[]> {
  const events = rows.map(({ event }) => event);
  const stored = await findStored(session, { ...table, columns }, events);
  return rows.filter((_, at) => stored[at]?.differing.length);
}

async function pathsFrom(
  session: Session,
  keys: readonly ForeignKey[],
  path: Path,
  event: 'onDelete' | 'onUpdate',
): Promise<Path[]> {
  const last = path.at(-1) as ForeignKey;
  if (last[event] === null) return [];
  if (await isOfMirror(session, last)) return [path];

  const deletes = event === 'onDelete' && last.onDelete === 'cascade';
  const follows = ({ pairs }: ForeignKey): boolean =>
    deletes || pairs.some(([, name]) => last.pairs.some(([changed]) => changed === name));
  const paths: Path[] = [];
  for (const next of keys.filter((key) => key.parent === last.child && !path.includes(key))) {
    if (!follows(next)) continue;
    paths.push(...(await pathsFrom(session, keys, [...path, next], deletes ? event : 'onUpdate')));
  }
  return paths;
}

async function guard(
  session: Session,
  table: Table,
  paths: readonly Path[],
  keys: readonly Key[],
): Promise<void> {
  // With these locks, no row can come to refer to them after the look.
  if (paths.length > 0) await selectRows(session, table, [], keys, 'for update');
  for (const path of paths) {
    const joins = path.map(
      (key, at) => `join ${key.child} t${at + 1} on ${joinSql(key, `t${at + 1}`, `t${at}`)}`,
    );
    const head = `select 1 from ${path[0]?.parent ?? ''} t0 ${joins.join(' ')} where`;
    const options = { alias: 't0', tail: 'limit 1' };
    if ((await runOnRows(session, head, table.identity, keys, options)).length === 0) continue;
    const { name, child } = path.at(-1) as ForeignKey;
    throw new Misfit(
      `The foreign key ${quote(name)} would carry this change of ${quote(table.name)} into the mirror ${child}. It waits for the events that remove or move those rows.`,
    );
  }
}
