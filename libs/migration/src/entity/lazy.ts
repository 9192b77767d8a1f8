import type { LinkedRecord } from '#store/migrating';
import { inTransaction } from '../database.js';
import { RejectedRow } from '../row.js';
import type { EntityContext } from './context.js';
import { rejection } from './refresh.js';
import { entityTarget } from './target.js';

export async function findRecord(
  { db, records }: EntityContext,
  legacyId: string,
): Promise<LinkedRecord | undefined> {
  return (await inTransaction(db, (trx) => records.byLegacyId(trx, [legacyId]))).get(legacyId);
}

/** The record, imported now if it was not before. An id that the monolith lacks leaves no trace. */
export async function ensureMigrated(
  context: EntityContext,
  legacyId: string,
): Promise<LinkedRecord | undefined> {
  const known = await findRecord(context, legacyId);
  if (known?.imported) return known;
  const row = (await context.legacy.read([legacyId])).get(legacyId);
  if (!row) return undefined;
  return inTransaction(context.db, async (trx) => {
    const [outcome] = await entityTarget(context).take(trx, [row]);
    if (outcome instanceof RejectedRow) throw rejection(context, legacyId, outcome);
    return (await context.records.byLegacyId(trx, [legacyId])).get(legacyId);
  });
}
