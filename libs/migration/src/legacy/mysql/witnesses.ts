// TRUNCATE fires no trigger, nor does emptying, dropping or exchanging a partition, and an ordinary user
// can see no trace of them in the catalog. So a capture remembers a few rows of each partition, its witnesses.
// One that is gone without having been deleted, or is inserted while it should be there, gives such a statement away.
import { quoteName, quoteTable, type Session, splitTable, type Value } from '#clients/mysql';
import { splitId } from '../legacy-id.js';
import { conditionOf } from '../selection.js';
import type { Shape } from './catalog.js';
import { keySyntax } from './fields.js';
import { idSql } from './triggers.js';

/** From each end of the key, as a table that is used as a queue loses one end all the time. */
const AT_EACH_END = 4;
const KEYS_A_READ = 500;

export interface Witnesses {
  /** The highest `seq` when they were chosen. An insert up to that is how a witness came to be. */
  readonly since: string;
  /** Their legacy ids, for each partition. */
  readonly groups: readonly (readonly string[])[];
}

export async function partitionsOf(session: Session, { name }: Shape): Promise<string[]> {
  const found = await session.run<{ name: string }[]>(
    `select coalesce(subpartition_name, partition_name) as name from information_schema.partitions
     where table_schema = coalesce(?, database()) and table_name = ? and partition_name is not null order by 1`,
    splitTable(name),
  );
  return found.map((partition) => partition.name);
}

export async function chooseWitnesses(
  session: Session,
  shape: Shape,
  changes: string,
): Promise<Witnesses> {
  const partitions = (await partitionsOf(session, shape)).map(
    (name) => `partition (${quoteName(name)})`,
  );
  const places = partitions.length > 0 ? partitions : [''];
  const syntax = keySyntax(shape.key, []);
  const ends = places.flatMap((place, at) =>
    ['asc', 'desc'].map(
      (way) => `(select ${at} as place, convert(${idSql(shape, 'q')} using utf8mb4) as id
        from ${quoteTable(shape.name)} ${place} q where ${conditionOf({}, syntax)}
        order by ${syntax.columns.map((column) => `q.${column} ${way}`).join(', ')} limit ${AT_EACH_END})`,
    ),
  );
  const groups = places.map(() => new Set<string>());
  for (const { place, id } of await session.run<Record<'place' | 'id', string>[]>(
    ends.join(' union all '),
  ))
    groups[Number(place)]?.add(id);
  const [{ since }] = await session.run<[{ since: string }]>(
    `select cast(coalesce(max(seq), 0) as char) as since from ${quoteTable(changes)}`,
  );
  return { since, groups: groups.map((ids) => [...ids]) };
}

/**
 * Whether rows may have gone without a trigger. Call it in the transaction that chooses the next
 * witnesses, whose lock on the table lets no TRUNCATE come between.
 */
export async function haveRowsVanished(
  session: Session,
  shape: Shape,
  changes: string,
  { since, groups }: Witnesses,
): Promise<boolean> {
  const [all, deleted] = [groups.flat(), new Set<string>()];
  for (let from = 0; from < all.length; from += KEYS_A_READ) {
    const ids = all.slice(from, from + KEYS_A_READ);
    const present = await findRows(session, shape, ids);
    // Asked second, so that a row which was deleted just now has its change.
    const later = await firstChanges(
      session,
      changes,
      ids,
      `seq > ${since} and operation <> 'update'`,
    );
    const suspects = ids.filter((id) =>
      later.has(id) ? later.get(id) === 'insert' : !present.has(id),
    );
    // A delete that had not committed when they were chosen may have a lower number.
    const late = await firstChanges(
      session,
      changes,
      suspects,
      `seq <= ${since} and operation = 'delete'`,
    );
    if (suspects.some((id) => !late.has(id))) return true;
    for (const id of [...later.keys(), ...suspects]) deleted.add(id);
  }
  // With all of its witnesses deleted, nothing speaks for a partition.
  return groups.some((group) => group.length > 0 && group.every((id) => deleted.has(id)));
}

/** Whether a partition that was empty has a row that no trigger has seen. */
export async function haveRowsAppeared(
  session: Session,
  changes: string,
  before: Witnesses,
  now: Witnesses,
): Promise<boolean> {
  const ids = now.groups.filter((_, place) => before.groups[place]?.length === 0).flat();
  const noted = await firstChanges(session, changes, ids, 'true');
  return ids.some((id) => !noted.has(id));
}

async function findRows(
  session: Session,
  shape: Shape,
  ids: readonly string[],
): Promise<Set<string>> {
  const values: Value[] = [];
  const among = ids.map((id) => splitId(id, shape.key.length) ?? []);
  const rows = await session.run<{ id: string }[]>(
    `select convert(${idSql(shape, 'q')} using utf8mb4) as id from ${quoteTable(shape.name)} q
     where ${conditionOf({ among }, keySyntax(shape.key, values))}`,
    values,
  );
  return new Set(rows.map(({ id }) => id));
}

/** The operation of each id's first change that meets the condition and has no flag yet. */
async function firstChanges(
  session: Session,
  changes: string,
  ids: readonly string[],
  condition: string,
): Promise<Map<string, string>> {
  if (ids.length === 0) return new Map();
  const rows = await session.run<Record<'id' | 'operation', string>[]>(
    `select convert(legacy_id using utf8mb4) as id, operation from ${quoteTable(changes)} force index (primary)
     where processed = 0 and ${condition} and legacy_id in (${ids.map((id) => `x'${Buffer.from(id).toString('hex')}'`).join(', ')})
     order by seq desc`,
  );
  return new Map(rows.map(({ id, operation }) => [id, operation]));
}
