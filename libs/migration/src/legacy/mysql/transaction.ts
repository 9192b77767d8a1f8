import { types } from 'node:util';
import type { ResultSetHeader } from 'mysql2';
import {
  converter,
  misfit,
  quoteName,
  quoteTable,
  readClock,
  refuseChangedValues,
  type Session,
  type Value,
} from '#clients/mysql';
import { type Mark, type MarkRow, readMark } from '../marks.js';
import { columnNamed, conditionOf, type Key } from '../selection.js';
import type { TableTransaction } from '../server.js';
import type { Columns } from '../table.js';
import type { Column, Shape } from './catalog.js';
import { checkFence } from './fence.js';
import { bind, keySyntax } from './fields.js';

const ZERO_DAY = /^\d{4}-(00-\d\d|\d\d-00)(T[\d:.]+(\+00:00)?)?$/;

const times = (count: number, text: string): string => Array<string>(count).fill(text).join(', ');

export class MysqlTransaction implements TableTransaction {
  readonly #table: string;
  readonly #marks: string;

  constructor(
    private readonly session: Session,
    private readonly shape: Shape,
  ) {
    this.#table = quoteTable(shape.name);
    this.#marks = quoteTable(shape.marks);
  }

  checkFence(): Promise<void> {
    return checkFence(this.session, this.shape);
  }

  async countHandedOver(): Promise<number> {
    const sql = `select count(*) as count from ${this.#marks} where epoch % 2 = 1`;
    return Number((await this.session.run<[{ count: string }]>(sql))[0].count);
  }

  async readMarks(legacyIds: readonly string[]): Promise<Mark[]> {
    const sql = `select * from ${this.#marks} where legacy_id in (${times(legacyIds.length, '?')})`;
    return (await this.session.run<MarkRow[]>(sql, legacyIds)).map(readMark);
  }

  async lockMarks(legacyIds: readonly string[]): Promise<Mark[]> {
    const lock = (): Promise<MarkRow[]> =>
      this.session.run(
        `select * from ${this.#marks} force index (primary)
         where legacy_id in (${times(legacyIds.length, '?')}) for update nowait`,
        legacyIds,
      );
    const known = await lock();
    if (known.length === legacyIds.length) return known.map(readMark);
    await this.session.run(
      `insert into ${this.#marks} (legacy_id) values ${times(legacyIds.length, '(?)')}
       on duplicate key update epoch = epoch`,
      legacyIds,
    );
    return (await lock()).map(readMark);
  }

  async saveMarks(marks: readonly Mark[]): Promise<void> {
    await this.session.run(
      `insert into ${this.#marks} values ${times(marks.length, '(?, ?, ?, ?)')}
       on duplicate key update epoch = values(epoch), version = values(version), floor = values(floor)`,
      marks.flatMap(({ legacyId, epoch, version, floor }) =>
        [legacyId, epoch, version, floor].map(String),
      ),
    );
  }

  async change(key: Key, columns: Columns | null): Promise<number> {
    const keyValues: Value[] = [];
    const where = conditionOf({ among: [key] }, keySyntax(this.shape.key, keyValues));
    const lock = `select 1 from ${this.#table} where ${where} for update nowait`;
    const { length } = await this.session.run<unknown[]>(lock, keyValues);

    const values: Value[] = [];
    const sets = columns && this.#assignments(columns, values);
    const statement =
      sets === null ? `delete from ${this.#table}` : `update ${this.#table} set ${sets}`;
    if (length === 1 && sets !== '')
      await this.#write(`${statement} where ${where}`, [...values, ...keyValues]);
    return length;
  }

  async insert(key: Key, columns: Columns): Promise<void> {
    const ofKey = this.shape.key.map(({ name }, place): [string, unknown] => [name, key[place]]);
    await this.add({ ...columns, ...Object.fromEntries(ofKey) });
  }

  /** Inserts a row, and returns what AUTO_INCREMENT gave it. */
  async add(columns: Columns): Promise<string> {
    const values: Value[] = [];
    const sets = this.#assignments(columns, values);
    const sql = `insert into ${this.#table} ${sets ? `set ${sets}` : 'values ()'}`;
    return String((await this.#write(sql, values)).insertId);
  }

  async #write(sql: string, values: readonly Value[]): Promise<ResultSetHeader> {
    const result = await this.session.run<ResultSetHeader>(sql, values);
    if (result.warningStatus > 0) await refuseChangedValues(this.session);
    return result;
  }

  #assignments(columns: Columns, values: Value[]): string {
    return Object.entries(columns)
      .filter(([, value]) => value !== undefined)
      .map(([name, value]) => {
        const column = columnNamed(this.shape.columns, name);
        return `${quoteName(name)} = ${bind(column, toText(column, value), values)}`;
      })
      .join(', ');
  }
}

/** In the form in which the column is read. It refuses what the server would change without a word. */
export function toText(column: Column, value: unknown): Value {
  if (value === null || value === undefined) return null;
  if (column.isJson) return JSON.stringify(value);
  if (ArrayBuffer.isView(value)) return Buffer.from(value as Uint8Array).toString('hex');
  const text = types.isDate(value)
    ? readClock(column, value.toISOString())
    : typeof value === 'object'
      ? JSON.stringify(value)
      : (value as string | number | bigint | boolean).toString();
  // Old tables have such days, which must survive the way there and back.
  if (/^(date|timestamp)/.test(column.type) && ZERO_DAY.test(text)) return text;
  if (column.kind !== 'bytes') return converter(column)(text);
  if (/^([\da-f]{2})*$/i.test(text)) return text.toLowerCase();
  throw misfit(column, text, 'takes bytes or their hexadecimal digits, not');
}
