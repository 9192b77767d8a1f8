import { FerryboxError, quote } from '#core';
import { type Contract, decodePayload, type NewEvent } from '#core/events';
import type { DriverTransaction } from '#core/writer';
import type { LinkedRecord } from '#store/migrating';
import { mapReferences } from '../ids/row-ids.js';
import { toEvent } from '../import/to-event.js';
import { RejectedRow, type TextRow } from '../row.js';
import type { EntityContext } from './context.js';
import type { Arrival } from './definition.js';

export type Prepared = Arrival<Contract, string> & { readonly event: NewEvent };

/** Makes each row's ids and event, or says why it has none. */
export async function prepare(
  trx: DriverTransaction,
  context: EntityContext,
  found: readonly { row: TextRow; record: LinkedRecord }[],
): Promise<(Prepared | RejectedRow)[]> {
  const { definition, recordsOf } = context;
  const { contract, references = {} } = definition;
  const referred = await mapReferences(
    trx,
    recordsOf,
    found.map(({ row }) => row),
    references,
  );
  return found.map(({ row, record: { id } }) => {
    try {
      const ids = { ...referred(row), id };
      const event = withKeyOf(context, id, toEvent(contract, definition.map(row, ids), row));
      return {
        row,
        ids,
        event,
        payload: decodePayload(contract.schema, JSON.parse(event.payloadJson)),
      };
    } catch (error) {
      if (error instanceof RejectedRow) return error;
      throw error;
    }
  });
}

export async function applyAll(
  trx: DriverTransaction,
  { definition }: EntityContext,
  arrivals: readonly Prepared[],
): Promise<void> {
  if (arrivals.length > 0) await definition.applyAll?.(trx, arrivals);
  if (!definition.apply) return;
  for (const { row, ids, payload } of arrivals) await definition.apply(trx, row, ids, payload);
}

export function tombstoneOf(context: EntityContext, id: string): NewEvent {
  const { deleted } = context.definition;
  const payload = deleted.map ? deleted.map(id) : { id };
  return withKeyOf(
    context,
    id,
    deleted.contract.create(payload, { tombstone: true, origin: 'import' }),
  );
}

/** The bridge and a handover find a record's events by that key. */
function withKeyOf({ keyPrefix, records }: EntityContext, id: string, event: NewEvent): NewEvent {
  if (event.key === keyPrefix + id) return event;
  throw new FerryboxError(
    'invalid_config',
    `The ${quote(event.type)} event of the entity "${records.entity}" has the key ${quote(event.key ?? '')}, not ${quote(keyPrefix + id)}. Put ids.id in the payload, and set keyPrefix to what the contract puts before it.`,
  );
}
