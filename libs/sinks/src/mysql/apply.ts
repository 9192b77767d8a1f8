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
  speller,
  textSql,
  unchecked,
  type Value,
} from '#clients/mysql';
import { quote } from '#core';
import { Refusal } from '#core/sink';
import { findDiffering } from './reading.js';
import { Relations } from './relations.js';
import type { Plan } from './store.js';

/** Carries out a plan in the plain order. It throws a `Misfit` if other rows stand against that. */
export async function apply(plan: Plan, related?: Related): Promise<void> {
  const { table, rows } = plan;
  const relations = related && new Relations(table, related);
  const gone = await respell(plan);
  await relations?.guardRemoval(gone);
  await removeRows(table, gone);
  await relations?.guardChanges(plan);
  await putRows(table, rows);
  await checkGenerated(plan);
}

/**
 * A row that goes while one comes that its collation takes for the same, as "ADA" for "Ada", only
 * changes its spelling, and keeps what refers to it. Returns the rows that are still to be removed.
 */
export async function respell({ table, gone, rows }: Plan): Promise<readonly Key[]> {
  const { session, identity } = table;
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

export async function checkGenerated({ table, rows }: Plan): Promise<void> {
  const columns = table.columns.filter(({ isGenerated }) => isGenerated);
  if (columns.length === 0) return;
  const events = rows.map(({ event }) => event);
  const stored = await findDiffering({ ...table, columns }, events);
  const [name] = stored.flatMap((differing) => differing ?? []);
  if (name === undefined) return;
  throw new Refusal(
    `The server computes another value for the column ${quote(name)} than this event has. Change its expression or take it out of the destination's columns, and re-drive the event.`,
  );
}
