import { digitsOf, longNumbersIn } from '#core/json';
import { runBulk } from './bulk.js';
import type { Column } from './describe.js';
import type { Session, Value } from './session.js';
import { misfit } from './types/type.js';

/**
 * MySQL's JSON type keeps 64-bit integers, turns other numbers into doubles, and does not always
 * pick the nearest one. So the server is asked what it would make of each long number.
 */
export async function refuseRoundedJson(
  session: Session,
  column: Column,
  values: readonly Value[],
): Promise<void> {
  const found = values.flatMap((json) => longNumbersIn(json ?? '', ({ length }) => length >= 16));
  const numbers = [...new Set(found)];
  const huge = numbers.find((number) => !Number.isFinite(Number(number)));
  if (huge !== undefined) throw misfit(column, huge, 'unlike longtext cannot take');
  const answers = await runBulk<{ kept: string }>(
    session,
    { head: 'select cast(json_array(', each: 'cast(? as json)', tail: ') as char) as kept' },
    numbers.map((number) => [number]),
  );
  const kept = answers.flatMap((answer) => answer.kept.slice(1, -1).split(', '));
  const rounded = numbers.find((number, index) => digitsOf(number) !== digitsOf(kept[index] ?? ''));
  if (rounded !== undefined) throw misfit(column, rounded, 'unlike longtext would round');
}
