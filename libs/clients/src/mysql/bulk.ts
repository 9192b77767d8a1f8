import { Refusal } from '#core/sink';
import type { Session, Value } from './session.js';

const MAX_PARAMETERS = 65_535;
// A parameter's type and length, rounded up.
const PARAMETER_BYTES = 16;
// Servers allow up to 1 GiB, but hold several copies of a packet in memory.
const PREFERRED_BYTES = 4 * 1024 * 1024;
const ROUND_ROWS = 100;

/** A statement with a part that is repeated for each row. */
export interface Bulk {
  readonly head: string;
  readonly each: string;
  readonly joint?: string;
  readonly tail?: string;
  readonly maxRows?: number;
}

/** Statements within the server's limits, with the rows in their order. */
export function statementsFor(
  session: Session,
  { head, each, joint = ', ', tail = '', maxRows = Infinity }: Bulk,
  rows: readonly (readonly Value[])[],
): [sql: string, values: Value[]][] {
  const room = session.packetBytes - Buffer.byteLength(head + tail) - 64;
  const eachBytes = Buffer.byteLength(each + joint);
  const groups: (readonly Value[])[][] = [];
  let used = 0;

  for (const row of rows) {
    const bytes = row.reduce(
      (sum, value) => sum + PARAMETER_BYTES + Buffer.byteLength(value ?? ''),
      eachBytes,
    );
    if (bytes > room) throw tooLarge(session, bytes);
    const group = groups.at(-1);
    const most = Math.min(maxRows, Math.floor(MAX_PARAMETERS / row.length));
    if (group && group.length < most && used + bytes <= Math.min(room, PREFERRED_BYTES)) {
      group.push(row);
      used += bytes;
    } else {
      groups.push([row]);
      used = bytes;
    }
  }
  return groups.flatMap(inRoundSizes).map((group) => [
    `${head} ${group.map(() => each).join(joint)} ${tail}`,
    // Many times faster than flat().
    ([] as Value[]).concat(...group),
  ]);
}

/** Each number of rows is a statement to prepare, so the long ones come in few sizes. */
function inRoundSizes<Row>(rows: Row[]): Row[][] {
  const round = rows.length - (rows.length % ROUND_ROWS);
  return [rows.slice(0, round), rows.slice(round)].filter((part) => part.length > 0);
}

/** Runs those statements, and returns the rows that they select, if any. */
export async function runBulk<Row>(
  session: Session,
  bulk: Bulk,
  rows: readonly (readonly Value[])[],
): Promise<Row[]> {
  const results: unknown[] = [];
  for (const [sql, values] of statementsFor(session, bulk, rows)) {
    results.push(await session.run(sql, values));
  }
  return results.filter((result): result is Row[] => Array.isArray(result)).flat();
}

function tooLarge(session: Session, bytes: number): Refusal {
  // Only a new connection would see that the limit was raised.
  session.retire();
  return new Refusal(
    `This event's row takes ${bytes} bytes, and the server's max_allowed_packet is ${session.packetBytes}. Raise that, and re-drive the event.`,
  );
}
