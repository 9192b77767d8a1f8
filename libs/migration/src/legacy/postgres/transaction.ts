import { types } from 'node:util';
import pg from 'pg';
import { classify, only, type Query } from '#clients/postgres';
import { cellsOf, isJson, resolveTypes, type ValueType } from '#clients/postgres-values';
import { EventValues } from '#core/json';
import { Refusal, type StoredEvent } from '#core/sink';
import { type Mark, type MarkRow, readMark } from '../marks.js';
import type { Key } from '../selection.js';
import type { TableTransaction } from '../server.js';
import type { Columns } from '../table.js';
import type { Column, Shape } from './catalog.js';
import { checkFence } from './fence.js';

const PLAIN = {
  source: 'payload.0',
  optional: false,
  primary: false,
  generated: false,
  required: false,
  deterministic: true,
  fallback: null,
};

export class PostgresTransaction implements TableTransaction {
  readonly #types = new Map<Column, ValueType>();

  constructor(
    private readonly query: Query,
    private readonly shape: Shape,
  ) {}

  checkFence(): Promise<void> {
    return checkFence(this.query, this.shape);
  }

  async countHandedOver(): Promise<number> {
    const sql = `select count(*)::integer from ${this.shape.marks} where epoch % 2 = 1`;
    return only(await this.query<{ count: number }>(sql)).count;
  }

  async lockMarks(legacyIds: readonly string[]): Promise<Mark[]> {
    const { marks } = this.shape;
    // It locks without writing, which would fail a writer that has an older snapshot.
    await this.query(
      `insert into ${marks} (legacy_id) select id from unnest($1::text[]) id order by id collate "C"
       on conflict (legacy_id) do update set epoch = 0 where false`,
      [legacyIds],
    );
    return this.readMarks(legacyIds);
  }

  async readMarks(legacyIds: readonly string[]): Promise<Mark[]> {
    const sql = `select * from ${this.shape.marks} where legacy_id = any ($1)`;
    return (await this.query<MarkRow>(sql, [legacyIds])).map(readMark);
  }

  async saveMarks(marks: readonly Mark[]): Promise<void> {
    const fields = ['legacyId', 'epoch', 'version', 'floor'] as const;
    await this.query(
      `insert into ${this.shape.marks} select * from unnest($1::text[], $2::integer[], $3::bigint[], $4::bigint[])
       on conflict (legacy_id) do update set epoch = excluded.epoch, version = excluded.version, floor = excluded.floor`,
      fields.map((field) => marks.map((mark) => String(mark[field]))),
    );
  }

  async change(key: Key, columns: Columns | null): Promise<number> {
    const { sql: table } = this.shape;
    const matches = this.shape.key.map(({ sql }) => `t.${sql} = given.${sql}`).join(' and ');
    const rows = await this.#run(key, columns ?? {}, (record, all) => {
      const sets = all.slice(key.length).map(({ sql }) => `${sql} = given.${sql}`);
      if (!columns) return `delete from ${table} t using ${record} where ${matches} ${this.#own}`;
      if (sets.length === 0) return `select from ${table} t, ${record} where ${matches}`;
      return `update ${table} t set ${sets.join(', ')} from ${record} where ${matches} ${this.#own}`;
    });
    return rows.length;
  }

  async insert(key: Key, columns: Columns): Promise<void> {
    await this.#run(key, columns, (record, all) => {
      const names = all.map(({ sql }) => sql).join(', ');
      return `insert into ${this.shape.sql} as t (${names}) overriding system value select * from ${record} ${this.#own}`;
    });
  }

  /** Tells capture which row is the bridge's, as what the write cascades to is captured. */
  get #own(): string {
    const key = this.shape.key.map(({ name, sql }) => `${pg.escapeLiteral(name)}, t.${sql}`);
    return `returning set_config('ferrybox.bridge_row', jsonb_build_object(${key.join(', ')})::text, true)`;
  }

  async #run(
    key: Key,
    columns: Columns,
    statement: (record: string, all: readonly Column[]) => string,
  ): Promise<unknown[]> {
    const { shape } = this;
    const names = Object.keys(columns);
    const all = [...shape.key, ...names.map((name) => shape.column(name))];
    const ofKey = Object.fromEntries(shape.key.map(({ name }, place) => [name, key[place]]));
    const spelled: [string, unknown][] = [];
    for (const name of names)
      spelled.push([name, await this.#spell(shape.column(name), columns[name])]);
    const [record, json] = recordOf(all, { ...Object.fromEntries(spelled), ...ofKey });
    try {
      return await this.query(statement(record, all), [json]);
    } catch (error) {
      throw classify(error, names);
    }
  }

  /** Holds the bridge to a mirror's rule: the value is spelled so that the server keeps it, or refused. */
  async #spell(column: Column, value: unknown): Promise<unknown> {
    const shape =
      this.#types.get(column) ?? only(await resolveTypes(this.query, [column.declared]));
    this.#types.set(column, shape);
    // A Date cannot say how much of it is meant.
    if (isJson(shape) || types.isDate(value)) return value;
    const event = { payloadJson: toJson([toJsonValue(value)]), metadataJson: '{}' };
    const [cell = 'null'] = await cellsOf(
      this.query,
      { ...PLAIN, ...column, shape },
      [new EventValues(event as StoredEvent)],
      true,
    );
    if (cell instanceof Refusal) throw cell;
    return JSON.parse(cell);
  }
}

function toJson(value: unknown): string {
  return JSON.stringify(value, (_, part: unknown) =>
    typeof part === 'bigint' ? String(part) : part,
  );
}

function toJsonValue(value: unknown): unknown {
  if (ArrayBuffer.isView(value)) return `\\x${Buffer.from(value as Uint8Array).toString('hex')}`;
  // JSON would make it null.
  return typeof value === 'number' && !Number.isFinite(value) ? String(value) : value;
}

/** The values as a row named `given`, and its parameter. JSON leaves it to the server to read each type. */
export function recordOf(columns: readonly Column[], values: Columns): [string, string] {
  const types = columns.map(({ sql, type }) => `${sql} ${type}`).join(', ');
  const fields = columns.map(({ name }) => [name, toJsonValue(values[name])]);
  return [`json_to_record($1) given (${types})`, toJson(Object.fromEntries(fields))];
}
