import { quote } from '#core';
import { type EventValues, textOf } from '#core/json';
import { Refusal } from '#core/sink';
import { textArray } from '../arrays.js';
import type { Query } from '../call.js';
import { type Column, isSentAsText, recordSql } from './columns.js';
import { fromEvent } from './from-event.js';
import { judge } from './judge.js';
import { AS_TEXT, eachOrError, rejectsValue, type TextRow } from './server.js';
import { fitsPlainly, spell } from './spelling.js';
import { isTemporal, spellOwnTime } from './times.js';
import { isJson, type Scalar } from './types.js';
import { type Branch, isLeaf, type Leaf, print, Unfit } from './value.js';

/** The JSON that `recordSql` turns into a column's value, or why there is none. Undefined if the path is absent. */
export type Cell = string | Refusal | undefined;

interface Unsure {
  readonly place: number;
  readonly cell: string;
  readonly wanted: Leaf | Branch;
}

/** An event's own time is no data of the user's, and a column may keep less of it. */
export function ownTimeType({ source, shape }: Column): Scalar | undefined {
  const isOwn = source === 'occurred_at' || source === 'recorded_at';
  return isOwn && shape.kind === 'scalar' && isTemporal(shape.name) ? shape : undefined;
}

/**
 * A column's cell for each event. With `failFast`, what the server rejects is thrown, which ends the
 * transaction and saves the search for the event.
 */
export async function cellsOf(
  query: Query,
  column: Column,
  events: readonly EventValues[],
  failFast = false,
): Promise<Cell[]> {
  const own = ownTimeType(column);
  const unsure: Unsure[] = [];
  const cells = events.map((values, place): Cell => {
    const json = values.at(column.source);
    if (json === undefined) return undefined;
    if (own) return JSON.stringify(spellOwnTime(own.name, textOf(json)));
    try {
      const wanted = fromEvent(column, values);
      if (!wanted) return 'null';
      const cell = toCell(column, json, wanted);
      if (!fitsPlainly(wanted)) unsure.push({ place, cell, wanted });
      return cell;
    } catch (error) {
      if (error instanceof Unfit) return refusal(column, error.message);
      throw error;
    }
  });
  if (unsure.length === 0) return cells;

  const kept = await tryOut(query, column, unsure, failFast);
  const pairs = unsure.map(({ wanted }, at) => {
    const answer = kept[at];
    return { wanted, stored: Array.isArray(answer) ? (answer[0] ?? null) : null };
  });
  const verdicts = await judge(query, pairs);
  for (const [at, { place, cell }] of unsure.entries()) {
    if (verdicts[at]) continue;
    const answer = kept[at];
    cells[place] = Array.isArray(answer)
      ? refusal(column, `would turn ${quote(textOf(cell))} into ${quote(answer[0] ?? '')}`)
      : rejection(column, answer as Error);
  }
  return cells;
}

/** A primary key keeps the event's own JSON where it can, because claims to rows are compared in that. */
function toCell(column: Column, json: string, wanted: Leaf | Branch): string {
  const text = print(wanted, spell);
  if (isJson(column.shape) && !isSentAsText(column)) {
    if (json === 'null') throw new Unfit('as a primary key cannot take', json);
    return json;
  }
  if (isSentAsText(column)) return JSON.stringify(text);
  const isAsGiven = isLeaf(wanted)
    ? text === textOf(json)
    : column.primary && fitsPlainly(wanted) && wanted.parts.every(isAsSpelled);
  return isAsGiven ? json : JSON.stringify(text);
}

function isAsSpelled(part: Leaf | Branch | null): boolean {
  return part === null || (isLeaf(part) && spell(part) === part.text);
}

/** What the column would make of each cell, by the same conversion as the write's. */
async function tryOut(
  query: Query,
  column: Column,
  all: readonly Unsure[],
  failFast: boolean,
): Promise<(TextRow | Error)[]> {
  const record = recordSql('jsonb_build_object($2::text, c.cell::jsonb)', [column]);
  const ask = (some: readonly Unsure[]): Promise<TextRow[]> =>
    query<TextRow>(
      `select r.* from unnest($1::text[]) with ordinality c (cell, place), ${record} order by c.place`,
      [textArray(some.map(({ cell }) => cell)), column.name],
      AS_TEXT,
    );
  if (!failFast) return eachOrError(query, all, ask);
  return ask(all).catch((error: unknown) => {
    throw rejectsValue(error) ? rejection(column, error) : error;
  });
}

function rejection(column: Column, error: Error): Refusal {
  return refusal(column, `rejects the value (${error.message})`);
}

function refusal({ name, type }: Column, problem: string): Refusal {
  return new Refusal(
    `The column ${quote(name)} is ${type}, and ${problem}. Change the column's type and re-drive the event, or skip it.`,
  );
}

/** One JSON object of these columns' cells. */
export function objectOf(columns: readonly Column[], cellOf: (column: Column) => Cell): string {
  const members = columns.map((column) => {
    const cell = cellOf(column);
    return `${JSON.stringify(column.name)}:${typeof cell === 'string' ? cell : 'null'}`;
  });
  return `{${members.join(',')}}`;
}
