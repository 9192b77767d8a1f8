import {
  CONDITIONS_AT_ONCE,
  type Key,
  matchOf,
  nameOf,
  parameterFor,
  putRows,
  quoteName,
  quoteTable,
  type Related,
  removeRows,
  runBulk,
  type Session,
  speller,
  textSql,
  unchecked,
  type Value,
} from '#clients/mysql';
import { quote } from '#core';
import { Refusal } from '#core/sink';
import { guardChanges, guardRemoval } from './cascades.js';
import { findStored } from './reading.js';
import type { Plan } from './store.js';

/** Carries out a plan in the plain order. It throws a `Misfit` if other rows stand against that. */
export async function apply(session: Session, plan: Plan, related?: Related): Promise<void> {
  const { table, rows } = plan;
  const gone = await respell(session, plan);
  if (related) await guardRemoval(session, table, related, gone);
  await removeRows(session, table, gone);
  if (related) await guardChanges(session, plan, related);
  await putRows(session, table, rows);
  await checkGenerated(session, plan);
}

/**
 * A row that goes while one comes that its collation takes for the same, as "ADA" for "Ada", only
 * changes its spelling, and keeps what refers to it. Returns the rows that are still to be removed.
 */
export async function respell(
  session: Session,
  { table, gone, rows }: Plan,
): Promise<readonly Key[]> {
  const { identity } = table;
  const texts = identity.filter(({ isText }) => isText);
  if (gone.length === 0 || texts.length === 0) return gone;

  const name = quoteTable(table.name);
  const same = identity.map((column) => `${quoteName(column.name)} = ${parameterFor(column)}`);
  const each = `select ? as place, ${identity.map((one, at) => `${textSql(one)} as c${at}`).join(', ')}
    from ${name} where ${same.join(' and ')}`;
  const found = await runBulk<Record<string, Value>>(
    session,
    { head: '', each, joint: ' union all ', maxRows: CONDITIONS_AT_ONCE },
    rows.map(({ key }, place) => [String(place), ...key]),
  );

  const left = new Map(gone.map((key) => [nameOf(key), key]));
  const [spellers, match] = [identity.map(speller), matchOf(identity)];
  const sets = texts.map((column) => `${quoteName(column.name)} = ?`).join(', ');
  for (const row of found) {
    const old = spellers.map((spell, at) => spell(row[`c${at}`] ?? null));
    if (!left.delete(nameOf(old))) continue;
    const fresh = rows[Number(row.place)]?.key.filter((_, at) => identity[at]?.isText) ?? [];
    const update = `update ${name} set ${sets} where ${match.sql}`;
    await unchecked(session, () => session.run(update, [...fresh, ...match.valuesOf(old)]));
  }
  return [...left.values()];
}

export async function checkGenerated(session: Session, { table, rows }: Plan): Promise<void> {
  const columns = table.columns.filter(({ isGenerated }) => isGenerated);
  if (columns.length === 0) return;
  const events = rows.map(({ event }) => event);
  const stored = await findStored(session, { ...table, columns }, events);
  const [name] = stored.flatMap((row) => row?.differing ?? []);
  if (name === undefined) return;
  throw new Refusal(
    `The server computes another value for the column ${quote(name)} than this event has. Change its expression or take it out of the destination's columns, and reset the flag.`,
  );
}
