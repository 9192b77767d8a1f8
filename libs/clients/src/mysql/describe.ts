import { quote } from '#core';
import { Outage } from '#core/sink';
import { needsKeyColumn, needsTable } from '../columns-option.js';
import type { Session } from './session.js';
import { quoteName, quoteTable, type Sources, splitTable } from './table.js';
import { familyOf, type Typed } from './types/type.js';

export interface Column extends Typed {
  readonly isJson: boolean;
  readonly isText: boolean;
  readonly isNullable: boolean;
  /** The server computes it, so it is compared and not written. */
  readonly isGenerated: boolean;
  /** What a new row gets that is given no value. */
  readonly fallback: 'nothing' | 'null' | 'constant' | 'computed';
  readonly source: string;
  readonly isOptional: boolean;
}

/** A column that no source fills. */
export interface Unmapped extends Typed {
  readonly isGenerated: boolean;
  readonly counts: boolean;
}

/** A table, as one session's transaction sees it. */
export interface Table {
  readonly session: Session;
  readonly name: string;
  readonly columns: readonly Column[];
  /** The columns that tell one row from another. */
  readonly identity: readonly Column[];
  readonly unmapped: readonly Unmapped[];
}

export interface Mapping {
  readonly sources: Sources;
  readonly optional?: readonly string[] | undefined;
  /** The column that tells a row, if that is not left to the primary key. */
  readonly unique?: string;
}

interface Found {
  readonly Field: string;
  readonly Type: string;
  readonly Collation: string | null;
  readonly Null: string;
  readonly Key: string;
  readonly Default: string | Buffer | null;
  readonly Extra: string;
}

/** Looked up for every batch, so a change to the table needs no restart. */
export async function describeTable(
  session: Session,
  name: string,
  { sources, optional = [], unique }: Mapping,
): Promise<Table> {
  // This also keeps the table as it is until the transaction ends.
  const fields = await session.fields(`select * from ${quoteTable(name)} limit 0`);
  await checkEngine(session, name);
  const found = await session.run<Found[]>(`show full columns from ${quoteTable(name)}`);

  const columns: Column[] = [];
  for (const [column, source] of Object.entries(sources)) {
    const match = found.find(({ Field }) => Field.toLowerCase() === column.toLowerCase());
    if (!match) {
      const remedy = unique ? 'Add it' : "Add it, or take it out of the destination's columns";
      throw new Outage(`${quote(name)} has no column ${quote(column)}. ${remedy}.`);
    }
    const { Field, Type, Collation } = match;
    const field =
      fields.find((one) => one.name === Field) ??
      // It is invisible.
      (await session.fields(`select ${quoteName(Field)} from ${quoteTable(name)} limit 0`))[0];
    const typed = { name: Field, type: Type, collation: Collation };
    columns.push({
      ...typed,
      ...(familyOf(typed) === 'spatial' && { srid: await sridOf(session, name, Field) }),
      isJson: Type === 'json' || field?.extendedFormat === 'json',
      isText: Collation !== null,
      isNullable: match.Null === 'YES',
      isGenerated: isGenerated(match),
      fallback: fallbackOf(session, match),
      source,
      isOptional: optional.includes(column),
    });
  }

  const names = unique ? [uniqueColumn(name, found, unique)] : primaryKey(found);
  if (names.length === 0) throw needsTable(name);
  const identity = names.map((key) => {
    const column = columns.find((one) => one.name === key);
    if (column) return column;
    throw needsKeyColumn(name, key);
  });
  const unmapped = found
    .filter(({ Field }) => !columns.some((column) => column.name === Field))
    .map((one) => ({
      name: one.Field,
      type: one.Type,
      isGenerated: isGenerated(one),
      counts: one.Extra.includes('auto_increment'),
    }));
  return { session, name, columns, identity, unmapped };
}

const isGenerated = ({ Extra }: Found): boolean => /(VIRTUAL|STORED) GENERATED/.test(Extra);

function fallbackOf({ isMariaDb }: Session, { Default, Extra, Null }: Found): Column['fallback'] {
  if (/auto_increment|DEFAULT_GENERATED/.test(Extra)) return 'computed';
  if (Default === null) return Null === 'YES' ? 'null' : 'nothing';
  return isMariaDb && /\w\(.*\)/s.test(Default.toString()) ? 'computed' : 'constant';
}

async function sridOf(session: Session, table: string, column: string): Promise<number> {
  if (session.isMariaDb) return 0;
  const [found] = await session.run<{ srid: number | string | null }[]>(
    `select srs_id as srid from information_schema.columns
     where table_schema = coalesce(?, database()) and table_name = ? and column_name = ?`,
    [...splitTable(table), column],
  );
  return Number(found?.srid ?? 0);
}

function primaryKey(found: readonly Found[]): string[] {
  return found.filter(({ Key }) => Key === 'PRI').map(({ Field }) => Field);
}

function uniqueColumn(table: string, found: readonly Found[], name: string): string {
  const column = found.find(({ Field }) => Field.toLowerCase() === name);
  if (column?.Key === 'UNI' || (column?.Key === 'PRI' && primaryKey(found).length === 1)) {
    return column.Field;
  }
  throw new Outage(
    `A repeat would add a second row to ${quote(table)}. Give it a unique index on ${quote(name)} alone.`,
  );
}

export async function checkEngine(session: Session, table: string): Promise<void> {
  const [unsafe] = await session.run<{ engine: string }[]>(
    `select t.engine as engine from information_schema.tables t
     join information_schema.engines e on e.engine = t.engine
     where t.table_schema = coalesce(?, database()) and t.table_name = ? and e.transactions <> 'YES'`,
    splitTable(table),
  );
  if (!unsafe) return;
  throw new Outage(
    `${quote(table)} uses the engine ${unsafe.engine}, which has no transactions and can lose rows in a crash. Change it to InnoDB.`,
  );
}
