import { FerryboxError, quote } from '#core';
import type { DriverTransaction } from '#core/writer';
import type { MappedRecord } from '#store/migrating';
import type { EntityContext } from '../entity/context.js';

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;

/** Keeps the record with the new service until the transaction ends. An unknown id is a new record. */
export async function claim(
  trx: DriverTransaction,
  { records, definition }: EntityContext,
  id: string,
  isNew = false,
): Promise<void> {
  let [record] = await records.lock<MappedRecord>(trx, [id]);
  // A uuid column would take it for the record's id.
  if (!record && UUID.test(id) && id !== id.toLowerCase())
    [record] = await records.lock<MappedRecord>(trx, [id.toLowerCase()]);
  if (!record && definition.newId && !isNew) {
    throw new FerryboxError(
      'not_owner',
      `The ${records.entity} ${quote(id)} is unknown, and newId() may give its id to one of the monolith's. Hand that over first, or pass { isNew: true } for a record of your own.`,
    );
  }
  if (!record) {
    await records.bear(trx, [id]);
    [record] = await records.lock<MappedRecord>(trx, [id]);
  }
  if (record?.owner === 'new') return;
  const state = record?.owner === 'moving' ? 'is being handed over' : 'belongs to the monolith';
  throw new FerryboxError(
    'not_owner',
    `The ${records.entity} ${quote(id)} ${state}. Send the write through the cut-over, or hand the record over first.`,
  );
}
