import { FerryboxError, quote } from '#core';
import type { Page } from '../import/source.js';
import type { TextRow } from '../row.js';
import type { Filter, Key, Relation } from './selection.js';
import type { Server } from './server.js';

const MAX_TIES = 10_000;

/**
 * The rows in the order of their key, with no transaction between pages. A page ends at a key, not
 * at a count, so rows that share one are never split, and none is skipped. Those without one come last.
 */
export async function* keysetPages(
  server: Server,
  relation: Relation,
  size: number,
  position?: string,
): AsyncIterable<Page<TextRow>> {
  let [line, after] = position ? (JSON.parse(position) as [number, Key]) : [0, undefined];
  async function read(filter: Filter): Promise<Page<TextRow>> {
    const rows = await server.select(relation, { ...filter, limit: size + MAX_TIES });
    if (rows.length === size + MAX_TIES) throw cannotPage(relation, 'is null or the same in');
    return { entries: rows.map((row) => ({ line: ++line, row })) };
  }

  for (;;) {
    const [last] = await server.select(relation, { after, offset: size - 1, limit: 1 });
    const upTo = last && relation.key.map((column) => last[column] as string);
    if (upTo && JSON.stringify(upTo) === JSON.stringify(after))
      throw cannotPage(relation, 'cannot tell apart');
    if (upTo) {
      const page = await read({ after, upTo });
      yield { ...page, position: JSON.stringify([line, (after = upTo)]) };
      continue;
    }
    const rest = [await read({ after }), await read({ keyless: true })];
    yield* rest.filter(({ entries }) => entries.length > 0);
    return;
  }
}

function cannotPage({ key }: Relation, fault: string): FerryboxError {
  return new FerryboxError(
    'invalid_config',
    `The key ${key.map(quote).join(', ')} ${fault} too many rows to page by it. Choose columns that are unique together, such as the primary key.`,
  );
}
