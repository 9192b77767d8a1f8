// TRUNCATE and DROP fire no trigger, but the server refuses them for a table that another refers to.
// So the fence has an empty table with a foreign key, its anchor.
import {
  foreignKeysIn,
  quoteName,
  quoteTable,
  type Session,
  splitTable,
  sqlNameOf,
} from '#clients/mysql';
import { bareName } from '../options.js';
import type { Column, Shape } from './catalog.js';
import type { Ddl } from './ddl.js';

interface IndexPart {
  readonly Key_name: string;
  readonly Column_name: string | null;
  readonly Non_unique: number | string;
  readonly Sub_part: unknown;
  readonly Index_type: string;
}

const nameOf = ({ marks }: Shape): string => `${marks}_anchor`;

export async function lacksAnchor(session: Session, shape: Shape): Promise<boolean> {
  const [key] = await foreignKeysIn(session, ...splitTable(nameOf(shape)));
  if (key?.parent === (await sqlNameOf(session, shape.name))) return false;
  return (await findHold(session, shape)) !== undefined;
}

export async function installAnchor(ddl: Ddl, shape: Shape): Promise<void> {
  const { session } = ddl;
  const hold = await findHold(session, shape);
  if (!hold || !(await lacksAnchor(session, shape))) return;
  const names = hold.map(({ name }) => quoteName(name)).join(', ');
  const columns = hold.map(
    ({ name, type, collation }) =>
      `${quoteName(name)} ${type} ${collation === null ? '' : `collate ${collation}`} not null`,
  );
  await removeAnchor(ddl, shape);
  await ddl.run(
    shape.name,
    `create table if not exists ${quoteTable(nameOf(shape))} (${columns.join(', ')}, primary key (${names}),
       constraint ${quoteName(bareName(nameOf(shape)))} foreign key (${names}) references ${quoteTable(shape.name)} (${names})
     ) engine = InnoDB`,
  );
}

export async function removeAnchor(ddl: Ddl, shape: Shape): Promise<void> {
  // Only a table that is there takes the right to drop.
  if (await isThere(ddl.session, nameOf(shape)))
    await ddl.run(shape.name, `drop table if exists ${quoteTable(nameOf(shape))}`);
}

async function isThere(session: Session, table: string, condition = 'true'): Promise<boolean> {
  const sql = `select 1 from information_schema.tables
    where table_schema = coalesce(?, database()) and table_name = ? and ${condition}`;
  return (await session.run<unknown[]>(sql, splitTable(table))).length > 0;
}

/** The columns that a foreign key can refer to. A partitioned table has none, nor has one without a unique index. */
async function findHold(session: Session, shape: Shape): Promise<Column[] | undefined> {
  if (await isThere(session, shape.name, "create_options like '%partitioned%'")) return undefined;
  const parts = await session.run<IndexPart[]>(`show index from ${quoteTable(shape.name)}`);
  const columnOf = (part: IndexPart): Column | undefined =>
    Number(part.Non_unique) === 0 && part.Sub_part === null && part.Index_type === 'BTREE'
      ? shape.columns.find(({ name, isVirtual }) => name === part.Column_name && !isVirtual)
      : undefined;
  return parts
    .map(({ Key_name }) => parts.filter((part) => part.Key_name === Key_name).map(columnOf))
    .find((columns): columns is Column[] => !columns.includes(undefined));
}
