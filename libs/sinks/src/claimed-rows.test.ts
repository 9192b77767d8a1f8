import { type Claims, listClaimed } from './claimed-rows.js';

const PAGES = 10;

/** Each page has a stray, and with `unusual` a row that only a pass traces to its key. */
async function listAll(unusual: boolean): Promise<{ keys: (string | null)[]; passes: number }> {
  let passes = 0;
  const claims: Claims = {
    page(after) {
      const at = Number(after) + 1;
      const rows = [
        { id: 'stray', key: null, keyVersion: null },
        { id: `k${at}`, key: unusual ? null : `k${at}`, keyVersion: null },
      ];
      return Promise.resolve({ rows, next: at < PAGES ? String(at) : null });
    },
    hasUnusual: () => (passes++, Promise.resolve(unusual)),
    trace(ids) {
      passes++;
      return Promise.resolve(
        ids.map((id) => ({ id, key: id === 'stray' ? null : id, keyVersion: null })),
      );
    },
  };
  const keys: (string | null)[] = [];
  let after: string | null = null;
  do {
    const page = await listClaimed(claims, after);
    keys.push(...page.rows.map(({ key }) => key));
    after = page.next;
  } while (after !== null);
  return { keys, passes };
}

test.each([false, true])('ten pages of strays cost two passes (unusual: %s)', async (unusual) => {
  const { keys, passes } = await listAll(unusual);
  expect(passes).toBe(2);
  expect(keys.filter((key) => key === null)).toHaveLength(PAGES);
  expect(new Set(keys).size).toBe(PAGES + 1);
});
