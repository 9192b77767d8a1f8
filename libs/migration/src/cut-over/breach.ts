// No trigger sees a partition being dropped, or a table or its marks being restored. What that leaves behind can be seen.
import { FerryboxError, invalidRequest, quote } from '#core';
import type { DriverTransaction } from '#core/writer';
import { KeyHistory, type LinkedRecord } from '#store/migrating';
import type { EntityContext } from '../entity/context.js';

const UNFENCED =
  "the fence does not know that, so the monolith can write it. Was the monolith's database restored? Set settled = false on its row of id_map and hand it over again, which takes its state from the legacy row.";
const REMOVED =
  'its legacy row was removed behind the fence, as by a TRUNCATE or with a partition. Restore the row, or save the record again so that the bridge writes it.';

export class Breach extends FerryboxError {}

/**
 * What is wrong with the legacy side of these records, which are the new service's. The answer is sure
 * only while they are locked and their newest events have been bridged.
 */
export async function findBreaches(
  trx: DriverTransaction,
  { legacy, records, schema, keyPrefix }: EntityContext,
  owned: readonly LinkedRecord[],
  types: readonly string[],
): Promise<Map<LinkedRecord, Breach>> {
  const breaches = new Map<LinkedRecord, Breach>();
  if (owned.length === 0) return breaches;
  const legacyIds = owned.map(({ legacyId }) => legacyId);
  const keys = owned.map(({ id }) => keyPrefix + id);
  const live = await new KeyHistory(trx, schema).areLive(keys, types);
  const [marks, rows] = await Promise.all([legacy.readMarks(legacyIds), legacy.read(legacyIds)]);

  for (const [at, record] of owned.entries()) {
    const { legacyId, epoch, born } = record;
    const fenced = marks.get(legacyId)?.epoch ?? 0;
    // The fence learns of a record that was created here with its first row.
    const isUnfenced = fenced < epoch && (live[at] === true || !born || epoch > 1);
    const isRemoved = fenced === epoch && live[at] === true && !rows.has(legacyId);
    if (!isUnfenced && !isRemoved) continue;
    const message = `The new service owns the ${records.entity} ${quote(legacyId)}, but ${isUnfenced ? UNFENCED : REMOVED}`;
    breaches.set(record, new Breach('invalid_request', message));
  }
  return breaches;
}

/** Throws if one of these records has changed since its legacy row, by an event that is gone. */
export async function refusePruned(
  trx: DriverTransaction,
  { legacy, records, schema, keyPrefix }: EntityContext,
  owned: readonly LinkedRecord[],
  types: readonly string[],
): Promise<void> {
  if (owned.length === 0) return;
  const keys = owned.map(({ id }) => keyPrefix + id);
  const pruned = await new KeyHistory(trx, schema).prunedUnbridged(keys, types);
  if (pruned.size === 0) return;
  const versions = await new KeyHistory(trx, schema).versionsOf(keys);
  const marks = await legacy.readMarks(owned.map(({ legacyId }) => legacyId));
  const stale = owned.find(({ id, legacyId }, at) => {
    const { version = 0n, floor = 0n } = marks.get(legacyId) ?? {};
    const newest = BigInt(versions[at] ?? 0);
    return pruned.has(keyPrefix + id) && newest > version && newest > floor;
  });
  if (!stale) return;
  throw invalidRequest(
    `The newest event of the ${records.entity} ${quote(stale.legacyId)} was pruned before a bridge took it, so its legacy row may be out of date. Save the record again, and then hand it back.`,
  );
}
