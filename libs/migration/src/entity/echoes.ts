import type { Transaction } from '#core/writer';
import { KeyHistory } from '#store/migrating';
import { bridgedTypes, type EntityContext, keysOf } from './context.js';

/** Of the changes that a bridge has made, those of another service's. A write of our own goes with an event of our own. */
export async function withoutEchoes<Change extends { readonly legacyId: string }>(
  context: EntityContext,
  trx: Transaction,
  bridged: readonly Change[],
): Promise<Change[]> {
  if (bridged.length === 0) return [];
  const { schema, records, keyPrefix } = context;
  const known = await records.byLegacyId(
    trx,
    bridged.map(({ legacyId }) => legacyId),
  );
  const keys = keysOf(context, [...known.values()]);
  const newest = await new KeyHistory(trx, schema).newestOwn(keys, bridgedTypes(context));
  const own = new Set(newest.map(({ key }) => key));
  return bridged.filter(({ legacyId }) => {
    const record = known.get(legacyId);
    return !record || (record.owner !== 'new' && !own.has(keyPrefix + record.id));
  });
}
