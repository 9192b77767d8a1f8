import { quote } from '#core';
import { type DriverTransaction, Outbox } from '#core/writer';
import { KeyHistory, type LinkedRecord } from '#store/migrating';
import { RejectedRow } from '../row.js';
import { applyAll, prepare, tombstoneOf } from './arrivals.js';
import type { EntityContext } from './context.js';

/**
 * Makes the new service's state what the legacy rows are now. The records are locked before the rows
 * are read, so of two callers the later one reads the newer row, and no version has to be compared.
 */
export async function refresh(
  trx: DriverTransaction,
  context: EntityContext,
  locked: readonly LinkedRecord[],
): Promise<void> {
  if (locked.length === 0) return;
  const { legacy, records, schema, definition } = context;
  const rows = await legacy.read(locked.map(({ legacyId }) => legacyId));
  const found = locked.flatMap((record) => {
    const row = rows.get(record.legacyId);
    return row ? [{ row, record }] : [];
  });
  const arrivals = (await prepare(trx, context, found)).map((result, index) => {
    if (result instanceof RejectedRow)
      throw rejection(context, found[index]?.record.legacyId ?? '', result);
    return result;
  });
  const gone = locked.filter(({ legacyId, imported }) => imported && !rows.has(legacyId));

  // Deletions first, as they may free a value that has to be unique.
  for (const { id } of gone) await definition.deleted.apply?.(trx, id);
  await applyAll(trx, context, arrivals);
  const events = [
    ...gone.map(({ id }) => tombstoneOf(context, id)),
    ...arrivals.map(({ event }) => event),
  ];
  await new Outbox({ schema }).append(trx, await new KeyHistory(trx, schema).onlyNews(events));
  // Also one that was deleted before it came, which an import may have read and not yet written.
  await records.update(
    trx,
    locked.filter(({ imported }) => !imported),
    'import',
  );
}

/** The same rejection, for a place that has no line to name the row by. */
export function rejection(
  { records }: EntityContext,
  legacyId: string,
  cause: RejectedRow,
): RejectedRow {
  const { column, message } = cause;
  const place = column === undefined ? '' : `, column ${quote(column)}`;
  return new RejectedRow(`Legacy ${records.entity} ${quote(legacyId)}${place}: ${message}`, {
    column,
    cause,
  });
}
