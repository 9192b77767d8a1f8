import { sql } from 'kysely';
import { plainArray } from '#clients/postgres';
import { audited, type Operator } from '../operating/chunks.js';
import type { Expected } from './expected.js';

/** Resets the flags of these events, and returns how many. */
export type Redrive = (events: readonly Expected[]) => Promise<number>;

/** All its calls are one entry in the audit. It leaves alone what was reset or skipped since it was read. */
export function redriver(operator: Operator, destination: string): Redrive {
  const transact = audited(operator, { repair: true });
  return async (events) => {
    const seqs = plainArray(events.map(({ seq }) => seq));
    const generations = plainArray(events.map(({ generation }) => generation));
    const reset = await transact((trx) =>
      trx.rows(
        sql`update @schema@.deliveries d set processed = false from unnest(${seqs}::bigint[], ${generations}::integer[]) e (seq, generation)
          where (d.event_seq, d.destination, d.generation) = (e.seq, ${destination}, e.generation) returning 1`,
      ),
    );
    return reset.length;
  };
}
