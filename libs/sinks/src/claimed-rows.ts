import type { RowPage, StoredRow } from '#core/sink';

/** How a mirror with columns finds the key that claims each of its rows. */
export interface Claims {
  /** Some rows, with the keys that an index finds under the usual spellings of a primary key. */
  page(after: string | null): Promise<RowPage>;
  /** Whether any claim is spelled in another way. It may read them all. */
  hasUnusual(): Promise<boolean>;
  /** These rows with their keys, however those spell them. It reads every claim. */
  trace(ids: readonly string[]): Promise<StoredRow[]>;
}

/** How many rows share a pass over the claims. They are in memory at once. */
const ROWS_FOR_A_PASS = 100_000;

const isUnclaimed = ({ key }: StoredRow): boolean => key === null;

/**
 * A row without a claim is a stray, unless its claim has an unusual spelling. Most mirrors have no
 * such claim, so the first stray has that looked into, and the cursor carries the answer.
 */
export async function listClaimed(claims: Claims, cursor: string | null): Promise<RowPage> {
  const [after, known] = JSON.parse(cursor ?? '[null, null]') as [string | null, boolean | null];
  let { rows, next } = await claims.page(after);
  let unusual = known;
  if (known !== false && rows.some(isUnclaimed)) {
    unusual ??= await claims.hasUnusual();
    while (unusual && next !== null && rows.length < ROWS_FOR_A_PASS) {
      const more = await claims.page(next);
      [rows, next] = [rows.concat(more.rows), more.next];
    }
    const traced = await claims.trace(rows.filter(isUnclaimed).map(({ id = '' }) => id));
    rows = rows.filter((row) => !isUnclaimed(row)).concat(traced);
  }
  return { rows, next: next === null ? null : JSON.stringify([next, unusual]) };
}
