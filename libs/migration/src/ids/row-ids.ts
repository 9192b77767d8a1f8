import type { Transaction } from '#core/writer';
import { valueIn } from '../import/columns.js';
import { RejectedRow } from '../row.js';
import { ID_RULE, idText } from './check-id.js';
import type { Records } from './records.js';

/** The entity that each of these columns holds a legacy id of. */
export type References<Column extends string = string> = Readonly<Record<Column, string>>;

/** A row's new id, and under the name of each referring column the new id of what it refers to. */
export type RowIds<Column extends string = never> = { readonly id: string } & Readonly<
  Record<Column, string | null>
>;

/** Maps what the rows refer to, imported or not, and returns a function that gives one row's share. */
export async function mapReferences(
  trx: Transaction,
  recordsOf: (entity: string) => Records,
  rows: readonly unknown[],
  references: References,
): Promise<(row: unknown) => Record<string, string | null>> {
  const columns: [string, ReadonlyMap<string, { id: string }>][] = [];
  for (const [column, entity] of Object.entries(references)) {
    const legacyIds = rows.flatMap((row) => idText(valueIn(row, column)) ?? []);
    columns.push([column, await recordsOf(entity).map(trx, legacyIds)]);
  }
  return (row) =>
    Object.fromEntries(
      columns.map(([column, known]) => {
        const value = valueIn(row, column);
        if (value === undefined || value === null || value === '') return [column, null];
        const record = known.get(idText(value) ?? '');
        if (record) return [column, record.id];
        throw new RejectedRow(`A reference must be ${ID_RULE}.`, { column });
      }),
    );
}
