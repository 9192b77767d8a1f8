import type { Session } from './session.js';
import { quoteName, splitTable } from './table.js';
import { versionsTable } from './versions.js';

export interface ForeignKey {
  readonly name: string;
  /** Tables are named by `sqlNameOf()`. */
  readonly child: string;
  readonly parent: string;
  readonly pairs: readonly (readonly [child: string, parent: string])[];
  /** What happens to a child. With neither, the server refuses the parent's change. */
  readonly onDelete: 'cascade' | 'set null' | null;
  readonly onUpdate: 'cascade' | 'set null' | null;
  readonly childsVersions: readonly [database: string, table: string];
}

type Found = Record<
  'db' | 'child' | 'name' | 'col' | 'parentDb' | 'parent' | 'parentCol' | 'onDelete' | 'onUpdate',
  string
>;

const ACTIONS: Readonly<Record<string, ForeignKey['onDelete']>> = {
  CASCADE: 'cascade',
  'SET NULL': 'set null',
};
// MariaDB opens every table to list the keys, so that is given at most a fiftieth of the time.
const KEPT_TIMES_AS_LONG = 50;
const KEPT_AT_MOST_MS = 30_000;

const qualify = (database: string, name: string): string =>
  `${quoteName(database)}.${quoteName(name)}`;

/** Quoted, with its database, and as the server spells it. */
export async function sqlNameOf(session: Session, table: string): Promise<string> {
  const [found] = await session.run<{ db: string; name: string }[]>(
    `select table_schema as db, table_name as name from information_schema.tables
     where table_schema = coalesce(?, database()) and table_name = ?`,
    splitTable(table),
  );
  return qualify(found?.db ?? '', found?.name ?? '');
}

/** The foreign keys that the user can see, in each database that has a mirror. */
export class ForeignKeys {
  #known: { keys: readonly ForeignKey[]; sqlName: string; until: number } | undefined;

  constructor(private readonly table: string) {}

  async recent(session: Session): Promise<{ keys: readonly ForeignKey[]; sqlName: string }> {
    const startedAt = performance.now();
    if (this.#known && startedAt < this.#known.until) return this.#known;
    const keys = await listForeignKeys(session);
    const sqlName = await sqlNameOf(session, this.table);
    const keptMs = Math.min((performance.now() - startedAt) * KEPT_TIMES_AS_LONG, KEPT_AT_MOST_MS);
    this.#known = { keys, sqlName, until: startedAt + keptMs };
    return this.#known;
  }
}

export async function listForeignKeys(session: Session): Promise<ForeignKey[]> {
  const databases = await session.run<{ db: string }[]>(
    `select distinct table_schema as db from information_schema.tables
     where table_name like '%|_versions' escape '|'`,
  );
  const keys: ForeignKey[] = [];
  for (const { db } of databases) keys.push(...(await foreignKeysIn(session, db)));
  return keys;
}

/** Those of all tables in a database, or of one. */
export async function foreignKeysIn(
  session: Session,
  database: string | null,
  table?: string,
): Promise<ForeignKey[]> {
  const only = table === undefined ? '' : 'and table_name = ?';
  const values = table === undefined ? [database] : [database, table];
  // Not joined, as MariaDB would then read the second list in all databases.
  const columns = await session.run<Omit<Found, 'onDelete' | 'onUpdate'>[]>(
    `select table_schema as db, table_name as child, constraint_name as name, column_name as col,
       referenced_table_schema as parentDb, referenced_table_name as parent, referenced_column_name as parentCol
     from information_schema.key_column_usage
     where table_schema = coalesce(?, database()) ${only} and referenced_table_name is not null`,
    values,
  );
  if (columns.length === 0) return [];
  const rules = await session.run<Pick<Found, 'child' | 'name' | 'onDelete' | 'onUpdate'>[]>(
    `select table_name as child, constraint_name as name, delete_rule as onDelete, update_rule as onUpdate
     from information_schema.referential_constraints where constraint_schema = coalesce(?, database()) ${only}`,
    values,
  );
  return rules.flatMap(({ child, name, onDelete, onUpdate }) => {
    const own = columns.filter((one) => one.child === child && one.name === name);
    return own.slice(0, 1).map(({ db, parentDb, parent }) => ({
      name,
      child: qualify(db, child),
      parent: qualify(parentDb, parent),
      pairs: own.map(({ col, parentCol }) => [col, parentCol] as const),
      onDelete: ACTIONS[onDelete] ?? null,
      onUpdate: ACTIONS[onUpdate] ?? null,
      childsVersions: [db, versionsTable(child)] as const,
    }));
  });
}

/** Whether the key's own table is a mirror. */
export async function isOfMirror(session: Session, key: ForeignKey): Promise<boolean> {
  const found = await session.run<unknown[]>(
    'select 1 from information_schema.tables where table_schema = ? and table_name = ?',
    key.childsVersions,
  );
  return found.length > 0;
}

export function joinSql({ pairs }: ForeignKey, child: string, parent: string): string {
  return pairs
    .map(([own, theirs]) => `${child}.${quoteName(own)} = ${parent}.${quoteName(theirs)}`)
    .join(' and ');
}

/** While `work` runs, no foreign key is checked and none cascades. */
export async function unchecked<T>(session: Session, work: () => Promise<T>): Promise<T> {
  await session.run('set foreign_key_checks = 0');
  try {
    return await work();
  } finally {
    await session.run('set foreign_key_checks = 1').catch((error: unknown) => {
      session.retire();
      throw error;
    });
  }
}
