import type { Logger } from '#core';
import type { Contract } from '#core/events';
import type { Transaction } from '#core/writer';
import type { Db } from '../database.js';
import type { Records } from '../ids/records.js';
import type { LegacyStore } from '../legacy/store.js';
import type { EntityDefinition } from './definition.js';

/** What the parts of one entity share. */
export interface EntityContext {
  readonly db: Db;
  readonly schema: string;
  readonly logger: Pick<Logger, 'warn'>;
  readonly definition: EntityDefinition<Transaction, Contract, string>;
  readonly keyPrefix: string;
  readonly legacy: LegacyStore;
  readonly records: Records;
  readonly recordsOf: (entity: string) => Records;
}

/** The types of the events that the entity's bridge takes. */
export function bridgedTypes({ definition }: EntityContext): string[] {
  const { contract, bridge, deleted } = definition;
  const contracts = [contract, ...(bridge?.contracts ?? []), deleted.contract];
  return [...new Set(contracts.map(({ type }) => type))];
}

/** The keys of these records' events. */
export const keysOf = (
  { keyPrefix }: EntityContext,
  records: readonly { id: string }[],
): string[] => records.map(({ id }) => keyPrefix + id);
