import { KeyHistory } from '#store/migrating';
import { inTransaction } from '../database.js';
import { type EntityContext, keysOf } from '../entity/context.js';
import { RejectedRow, type TextRow } from '../row.js';

const PAGE_SIZE = 500;

/** The rows come first, and then the records that have no row. */
type Place = readonly [stage: 'rows' | 'records', after?: string];

const at = (...place: Place): string => JSON.stringify(place);

export const NEW_PASS = at('rows');

export interface PassStep {
  readonly legacyIds: readonly string[];
  /** Where another process can go on after this step. */
  readonly pass: string;
}

/** Names each record that may differ from its legacy row, for when changes have been missed. */
export async function* walk(context: EntityContext, from: string): AsyncGenerator<PassStep, void> {
  const { db, schema, keyPrefix, legacy, records } = context;
  const [stage, start] = JSON.parse(from) as Place;
  if (stage === 'rows') {
    let pass = from;
    for await (const { entries, position } of legacy.source.pages(PAGE_SIZE, start)) {
      if (position !== undefined) pass = at('rows', position);
      yield { legacyIds: entries.flatMap(({ row }) => idsOf(context, row)), pass };
    }
  }
  for (let after = (stage === 'records' && start) || ''; ;) {
    const page = await inTransaction(db, (trx) => records.page(trx, after, PAGE_SIZE));
    const last = page.at(-1);
    if (!last) return;
    after = last.id;
    const keys = keysOf(context, page);
    const deleted = await inTransaction(db, (trx) =>
      new KeyHistory(trx, schema).deletedAmong(keys),
    );
    const followed = page.flatMap(({ id, owner, legacyId }) =>
      owner === 'new' || deleted.has(keyPrefix + id) ? [] : (legacyId ?? []),
    );
    const rows = await legacy.read(followed);
    yield { legacyIds: followed.filter((id) => !rows.has(id)), pass: at('records', after) };
  }
}

/** A row without a usable key is no record. An import and a handover name it. */
function idsOf({ legacy }: EntityContext, row: TextRow | RejectedRow): string[] {
  try {
    return row instanceof RejectedRow ? [] : [legacy.idOf(row)];
  } catch (error) {
    if (error instanceof RejectedRow) return [];
    throw error;
  }
}
