// No trigger sees a partition being dropped, or a table or its marks being restored. What that leaves behind can be seen.
import { FerryboxError } from '#core/errors.js';
import { quote } from '#core/path.js';
import type { DriverTransaction } from '#core/writer/executor.js';
import type { EntityContext } from '../entity/context.js';
import { areLive, prunedUnbridged, versionsOf } from '../entity/history.js';
import type { LinkedRecord } from '../ids/records.js';

/**
 * What is wrong with the legacy side of the first of these records that has a fault. They are the new
 * service's. The answer is sure only while they are locked and their newest events have been bridged.
 */
export async function findBreach(
  trx: DriverTransaction,
  { legacy, records, schema, keyPrefix }: EntityContext,
  owned: readonly LinkedRecord[],
  types: readonly string[],
): Promise<FerryboxError | undefined> {
  if (owned.length === 0) return undefined;
  const legacyIds = owned.map(({ legacyId }) => legacyId);
  const [marks, rows] = await Promise.all([legacy.readMarks(legacyIds), legacy.read(legacyIds)]);
  const keys = owned.map(({ id }) => keyPrefix + id);
  const live = await areLive(trx, schema, keys, types);

  for (const [at, { legacyId, epoch, born }] of owned.entries()) {
    const [mark, isLive] = [marks.get(legacyId), live[at]];
    const breach = (fault: string): FerryboxError =>
      new FerryboxError(
        'invalid_request',
        `The new service owns the ${records.entity} ${quote(legacyId)}, but ${fault}`,
      );
    // The fence learns of a record that was created here with its first row.
    const isUnwritten = born && epoch === 1 && !isLive;
    if ((mark?.epoch ?? 0) < epoch && !isUnwritten) {
      return breach(
        "the fence does not know that, so the monolith can write it. Was the monolith's database restored? Set settled = false on its row of id_map and hand it over again, which takes its state from the legacy row.",
      );
    }
    if (mark?.epoch === epoch && isLive && !rows.has(legacyId)) {
      return breach(
        'its legacy row was removed behind the fence, as by a TRUNCATE or with a partition. Restore the row, or save the record again so that the bridge writes it.',
      );
    }
  }
  return undefined;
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
  const pruned = await prunedUnbridged(trx, schema, keys, types);
  if (pruned.size === 0) return;
  const versions = await versionsOf(trx, schema, keys);
  const marks = await legacy.readMarks(owned.map(({ legacyId }) => legacyId));
  const stale = owned.find(({ id, legacyId }, at) => {
    const { version = 0n, floor = 0n } = marks.get(legacyId) ?? {};
    const newest = BigInt(versions[at] ?? 0);
    return pruned.has(keyPrefix + id) && newest > version && newest > floor;
  });
  if (!stale) return;
  throw new FerryboxError(
    'invalid_request',
    `The newest event of the ${records.entity} ${quote(stale.legacyId)} was pruned before a bridge took it, so its legacy row may be out of date. Save the record again, and then hand it back.`,
  );
}
