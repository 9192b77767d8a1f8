import { findInexactNumber, isPlainObject } from '#core/json';
import { RejectedRow } from '../row.js';
import type { RowReader } from './csv.js';
import { badFile } from './lines.js';

export type JsonRow = Readonly<Record<string, unknown>>;

export function ndjsonReader(path: string, head: readonly string[]): RowReader<JsonRow> {
  const first = head.find((line) => line.trim() !== '')?.trim() ?? '';
  if (first.startsWith('[') || first === '{') {
    throw badFile(
      path,
      `is a JSON document, not one object on each line. Convert it, as with jq -c '${first === '{' ? '.' : '.[]'}'`,
    );
  }
  let line = 0;
  return (lines) =>
    lines.flatMap((text) => {
      line++;
      return text.trim() === '' ? [] : [{ line, row: rowOf(text.trim()) }];
    });
}

function rowOf(text: string): JsonRow | RejectedRow {
  let row: unknown;
  try {
    row = JSON.parse(text);
  } catch (error) {
    const position = /position (\d+)/.exec((error as Error).message)?.[1];
    const where = position === undefined ? '' : ` at character ${Number(position) + 1}`;
    return new RejectedRow(
      `It is not valid JSON${where}. Look for a missing quote or bracket, or a stray comma.`,
    );
  }
  if (!isPlainObject(row)) return new RejectedRow('It is not a JSON object. Put one on each line.');
  const inexact = findInexactNumber(text);
  if (inexact === undefined) return row;
  const rounded = JSON.stringify(Number(inexact));
  const column = Object.keys(row).find((name) => JSON.stringify(row[name]).includes(rounded));
  return new RejectedRow(
    `JavaScript would round the number ${inexact.slice(0, 60)}. Put it in quotes.`,
    { column },
  );
}
