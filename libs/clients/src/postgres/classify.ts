import { codeOf, driverError } from '#core';
import { Interlude, Misfit, Outage, Refusal } from '#core/sink';
import { Crowded, Unreachable } from './connections.js';

// A bad value (class 22), a null where none is allowed, a failed CHECK, a value too big to index.
const REFUSED = /^(22...|23502|23514|54000)$/;

// A RESTRICT, a foreign key, a unique or an exclusion constraint. Another key's event can mend these.
const CONFLICT = /^(23001|23503|23505|23P01)$/;

// Connection (08), what the table does not support (0A, 55000), read-only server (25006), rights and
// missing objects (28, 3D, 3F, 42), no room (53), shutdown (57P), I/O (58).
const OUT_OF_ORDER = /^(08...|0A...|25006|28...|3D...|3F...|42...|53...|55000|57P..|58...)$/;

/**
 * Tells an event that the table will never take from a database that takes none. `written` are the
 * columns that events fill.
 */
export function classify(thrown: unknown, written: readonly string[] = []): unknown {
  const error = driverError(thrown);
  const as = (Kind: typeof Refusal | typeof Outage): Error =>
    new Kind((error as Error).message, { cause: error });
  if (error instanceof Crowded) return as(Interlude);
  const code = codeOf(error);
  if (REFUSED.test(code)) {
    if (hasRunOut(error)) return as(Outage);
    return mayBeTheTablesFault(error, written) ? error : as(Refusal);
  }
  return error instanceof Unreachable || (OUT_OF_ORDER.test(code) && !mayBeOneRow(error))
    ? as(Outage)
    : error;
}

/** The same for a store, where the relay can try a conflicting event together with others. */
export function classifyWrite(error: unknown, written?: readonly string[]): unknown {
  if (!CONFLICT.test(codeOf(error))) return classify(error, written);
  return new Misfit((error as Error).message, { cause: error });
}

/** A sequence has, or the server guards against wraparound. */
function hasRunOut(error: unknown): boolean {
  const { routine = '' } = error as { routine?: string };
  return codeOf(error) === '2200H' || /^GetNew(Transaction|MultiXact)Id$/.test(routine);
}

/** A trigger has tripped without meaning to, another column is empty, or a partition is missing. */
function mayBeTheTablesFault(error: unknown, written: readonly string[]): boolean {
  const { column, routine = '', where = '' } = error as Record<string, string | undefined>;
  if (where.includes('PL/pgSQL')) return routine !== 'exec_stmt_raise';
  if (codeOf(error) === '23502') return column !== undefined && !written.includes(column);
  return lacksPartition(error);
}

export function lacksPartition(error: unknown): boolean {
  const { constraint, routine = '' } = error as Record<string, string | undefined>;
  return codeOf(error) === '23514' && constraint === undefined && /Partition/.test(routine);
}

/** Row security and triggers look at each row, and report with the same codes as a wrong table. */
function mayBeOneRow(error: unknown): boolean {
  const { routine, where } = error as { routine?: string; where?: string };
  return (
    /^(0A|42|55)/.test(codeOf(error)) && (routine === 'ExecWithCheckOptions' || where !== undefined)
  );
}

export function isMissingTable(error: unknown): boolean {
  return ['42P01', '3F000'].includes(codeOf(error));
}
