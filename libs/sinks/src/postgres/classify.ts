import { Unreachable } from '#core/database/database.js';
import { codeOf } from '#core/errors.js';
import { Outage, Refusal } from '#core/sink.js';

// A bad value (class 22), a null where none is allowed, a failed CHECK, a value too big to index.
// Unique and foreign key violations are left to be retried: another key's event can mend them.
const REFUSED = /^(22...|23502|23514|54000)$/;

// Connection (08), read-only server (25006), rights and missing objects (28, 3D, 3F, 42),
// no room (53), shutdown (57P), I/O (58).
const OUT_OF_ORDER = /^(08...|25006|28...|3D...|3F...|42...|53...|57P..|58...)$/;

/**
 * Tells an event that the table will never take from a database that takes none. `written` are the
 * columns that events fill.
 */
export function classify(error: unknown, written: readonly string[] = []): unknown {
  if (REFUSED.test(codeOf(error))) {
    return isTheEventsFault(error, written)
      ? new Refusal((error as Error).message, { cause: error })
      : error;
  }
  if (error instanceof Unreachable || (OUT_OF_ORDER.test(codeOf(error)) && !mayBeOneRow(error))) {
    return new Outage((error as Error).message, { cause: error });
  }
  return error;
}

/** These codes also stand for a table or server that has to be mended, which no event can help. */
function isTheEventsFault(error: unknown, written: readonly string[]): boolean {
  const {
    column,
    constraint,
    routine = '',
  } = error as { column?: string; constraint?: string; routine?: string };
  switch (codeOf(error)) {
    case '2200H': // a sequence has run out
      return false;
    case '23502':
      return column === undefined || written.includes(column);
    case '23514': // without a constraint, a partition is missing
      return constraint !== undefined || !/Partition/.test(routine);
    default: // the server guards against wraparound
      return !/^GetNew(Transaction|MultiXact)Id$/.test(routine);
  }
}

/** Row security and triggers look at each row, and report with the same codes as a wrong table. */
function mayBeOneRow(error: unknown): boolean {
  const { routine, where } = error as { routine?: string; where?: string };
  return (
    codeOf(error).startsWith('42') && (routine === 'ExecWithCheckOptions' || where !== undefined)
  );
}

export function isMissingTable(error: unknown): boolean {
  return ['42P01', '3F000'].includes(codeOf(error));
}
