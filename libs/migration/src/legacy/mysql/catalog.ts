import { checkEngine, quoteTable, type Session, unlessMissing } from '#clients/mysql';
import { quote } from '#core';
import { invalidConfig } from '#core/config';
import { marksName } from '../marks.js';
import { bareName } from '../options.js';
import { columnNamed, type KeyedTable } from '../selection.js';
import { type Field, fieldOf } from './fields.js';

export interface Column extends Field {
  /** As the server writes it: `decimal(10,2) unsigned`. */
  readonly type: string;
  readonly collation: string | null;
  readonly isJson: boolean;
  readonly isVirtual: boolean;
  readonly counts: boolean;
}

/** A legacy table as it is now. Its names are not quoted. */
export interface Shape {
  readonly name: string;
  readonly marks: string;
  readonly columns: readonly Column[];
  readonly key: readonly Column[];
}

interface Found {
  readonly Field: string;
  readonly Type: string;
  readonly Collation: string | null;
  readonly Extra: string;
}

export async function describe(session: Session, table: KeyedTable): Promise<Shape> {
  const { table: name, key: keys } = table;
  const fields = await unlessMissing(session.fields(`select * from ${quoteTable(name)} limit 0`));
  if (!fields) throw invalidConfig(`the monolith has no table ${quote(name)}. Check legacy.table`);
  await checkEngine(session, name);
  const found = await session.run<Found[]>(`show full columns from ${quoteTable(name)}`);
  const columns = fields.map((field): Column => {
    const {
      Type: type = '',
      Collation: collation = null,
      Extra = '',
    } = found.find((one) => one.Field === field.name) ?? {};
    const isJson = type === 'json' || field.extendedFormat === 'json';
    const [isVirtual, counts] = [Extra.includes('VIRTUAL'), Extra.includes('auto_increment')];
    return { ...fieldOf(field), type, collation, isJson, isVirtual, counts };
  });

  const key = keys.map((column) => columnNamed(columns, column));
  if (key.some(({ kind }) => kind === 'timestamp')) {
    throw invalidConfig(
      `the key of ${quote(name)} has a TIMESTAMP, whose text depends on each session's time zone. Choose another key`,
    );
  }
  const database = name.slice(0, name.indexOf('.') + 1);
  return { name, marks: database + marksName(bareName(name)), columns, key };
}
