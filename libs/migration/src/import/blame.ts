import { codeOf, driverError } from '#core';
import { RejectedRow } from '../row.js';
import { bare } from './columns.js';

/** What pg's errors say about where they arose. */
interface Fault {
  readonly message: string;
  readonly column?: string;
  readonly detail?: string;
  readonly table?: string;
  readonly constraint?: string;
}

// Data and constraint errors, but for a sequence that has run out, and an event that append() refuses.
const ROW_FAULT = /^((?!2200H)2[23]\w{3}|FB001|invalid_row|invalid_event)$/;
const LIMIT_EXCEEDED = /^54000$/;
const MAX_CAUSES = 4;

/** The error, or the cause of it, whose code matches. */
export function findCause(error: unknown, codes: RegExp): Error | undefined {
  for (let depth = 0; depth < MAX_CAUSES && error; depth++) {
    if (codes.test(codeOf(error))) return driverError(error) as Error;
    error = (error as { cause?: unknown }).cause;
  }
  return undefined;
}

function faultIn(error: unknown): Fault | undefined {
  const limit = findCause(error, LIMIT_EXCEEDED);
  return limit?.message.startsWith('index row') ? limit : findCause(error, ROW_FAULT);
}

export const isRowFault = (error: unknown): boolean => faultIn(error) !== undefined;

/** Turns an error that `isRowFault` into the rejection of this row. */
export function blame(error: unknown, row: unknown): RejectedRow {
  const fault = faultIn(error) as Fault;
  if (fault instanceof RejectedRow) return fault;
  const { message, column, detail = '' } = fault;
  const [, keyColumn, keyValue] = /\((?:\w+\()?"?([^()",]+)"?\)?\)=\((.*)\)/s.exec(detail) ?? [];
  const value = keyValue ?? /"(.*)"/s.exec(message)?.[1];
  const field = column ?? keyColumn;
  const named = findColumn(row, field ?? checkedColumn(fault), value) ?? field;
  return new RejectedRow(message.replace(/\.?$/, '.'), { column: named, cause: error });
}

/** PostgreSQL names the check on a column `<table>_<column>_check`. */
function checkedColumn({ table, constraint }: Fault): string | undefined {
  if (table === undefined || !constraint?.startsWith(`${table}_`)) return undefined;
  return /^(.+)_check\d*$/.exec(constraint.slice(table.length + 1))?.[1];
}

/** The row's column with this name, however it is cased, or else the only one with this value. */
export function findColumn(
  row: unknown,
  name: string | undefined,
  value: unknown,
): string | undefined {
  if (typeof row !== 'object' || row === null) return undefined;
  const columns = Object.entries(row as Record<string, unknown>);
  if (name !== undefined) {
    if (Object.hasOwn(row, name)) return name;
    const alike = columns.find(([column]) => bare(column) === bare(name));
    if (alike) return alike[0];
  }
  const text = textOf(value);
  const holders = columns.filter(([, held]) => text !== undefined && textOf(held) === text);
  return holders.length === 1 ? holders[0]?.[0] : undefined;
}

function textOf(value: unknown): string | undefined {
  if (typeof value === 'string') return value;
  return typeof value === 'number' || typeof value === 'bigint' ? String(value) : undefined;
}
