import { Outbox } from '#core/writer';
import type { LinkedRecord } from '#store/migrating';
import type { Outcome, Target } from '../import/target.js';
import { RejectedRow, type TextRow } from '../row.js';
import { applyAll, prepare, type Prepared } from './arrivals.js';
import type { EntityContext } from './context.js';

/**
 * Imports the rows whose records are not in yet, and never overwrites one. So a row may have been
 * read any time ago: whatever has happened to it since, the follower has applied or will apply.
 */
export function entityTarget(context: EntityContext): Target<TextRow> {
  const { legacy, records, schema } = context;
  const outbox = new Outbox({ schema });
  return {
    name: `entity ${records.entity}`,
    keyOf: (row) => legacy.idOf(row),

    async take(trx, rows) {
      const legacyIds = rows.map((row) => legacy.idOf(row));
      const taken = await records.take(trx, legacyIds);
      const found = rows.flatMap((row, index) => {
        const record = taken.get(legacyIds[index] as string);
        return record ? [{ row, record, index }] : [];
      });

      const outcomes = rows.map((): Outcome => 'present');
      const arrivals: Prepared[] = [];
      const rejected: LinkedRecord[] = [];
      for (const [place, result] of (await prepare(trx, context, found)).entries()) {
        const { record, index } = found[place] as (typeof found)[number];
        outcomes[index] = result instanceof RejectedRow ? result : 'imported';
        if (result instanceof RejectedRow) rejected.push(record);
        else arrivals.push(result);
      }

      await records.update(trx, rejected, 'undo the import');
      await applyAll(trx, context, arrivals);
      if (arrivals.length > 0)
        await outbox.append(
          trx,
          arrivals.map(({ event }) => event),
        );
      return outcomes;
    },
  };
}
