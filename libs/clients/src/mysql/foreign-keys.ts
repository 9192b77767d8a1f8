import { versionsTable } from '../columns-option.js';
import { isDenied } from './classify.js';
import type { Session } from './session.js';
import { isMissingTable, quoteName, splitTable } from './table.js';

export type Place = readonly [database: string, table: string];

export interface ForeignKey {
  readonly name: string;
  /** Tables are named by `sqlNameOf()`. */
  readonly child: string;
  readonly parent: string;
  readonly pairs: readonly (readonly [child: string, parent: string])[];
  /** What happens to a child. With neither, the server refuses the parent's change. */
  readonly onDelete: 'cascade' | 'set null' | null;
  readonly onUpdate: 'cascade' | 'set null' | null;
  readonly parentsPlace: Place;
  readonly childsVersions: Place;
}

/** A table among the foreign keys around it. */
export interface Related {
  readonly sqlName: string;
  readonly keys: readonly ForeignKey[];
}

type Found = Record<'db' | 'child' | 'name' | 'col' | 'parentDb' | 'parent' | 'parentCol', string>;

export const qualify = (database: string, name: string): string =>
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

/** Those of some tables in a database, or else of all. */
export async function foreignKeysIn(
  session: Session,
  database: string | null,
  ...tables: string[]
): Promise<ForeignKey[]> {
  const only = tables.length > 0 ? `and table_name in (${tables.map(() => '?').join(', ')})` : '';
  const columns = await session.run<Found[]>(
    `select table_schema as db, table_name as child, constraint_name as name, column_name as col,
       referenced_table_schema as parentDb, referenced_table_name as parent, referenced_column_name as parentCol
     from information_schema.key_column_usage
     where table_schema = coalesce(?, database()) ${only} and referenced_table_name is not null`,
    [database, ...tables],
  );
  const keys: ForeignKey[] = [];
  const definitions = new Map<string, string>();
  for (const column of columns) {
    const { db, child, name, parentDb, parent } = column;
    const own = columns.filter((one) => one.child === child && one.name === name);
    if (own[0] !== column) continue;
    const definition = definitions.get(child) ?? (await definitionOf(session, qualify(db, child)));
    definitions.set(child, definition);
    keys.push({
      name,
      child: qualify(db, child),
      parent: qualify(parentDb, parent),
      pairs: own.map(({ col, parentCol }) => [col, parentCol]),
      onDelete: actionOf(definition, name, 'DELETE'),
      onUpdate: actionOf(definition, name, 'UPDATE'),
      parentsPlace: [parentDb, parent],
      childsVersions: [db, versionsTable(child)],
    });
  }
  return keys;
}

/** MariaDB's catalog shows a key's actions only to a user with rights on the whole database. */
async function definitionOf(session: Session, table: string): Promise<string> {
  try {
    const [found] = await session.run<[{ 'Create Table': string }]>(`show create table ${table}`);
    return found['Create Table'];
  } catch (error) {
    if (isDenied(error) || isMissingTable(error)) return '';
    throw error;
  }
}

/** One that cannot be read is taken for the worst. */
function actionOf(definition: string, name: string, event: string): ForeignKey['onDelete'] {
  const line = definition
    .split('\n')
    .find((one) => one.startsWith(`  CONSTRAINT ${quoteName(name)} FOREIGN KEY`));
  const actions = line?.slice(line.lastIndexOf(')'));
  if (actions?.includes(`ON ${event} SET NULL`)) return 'set null';
  return actions?.includes(`ON ${event} CASCADE`) === false ? null : 'cascade';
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
