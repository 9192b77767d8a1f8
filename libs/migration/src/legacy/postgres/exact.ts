import { types } from 'node:util';
import { only, type Query } from '#clients/postgres';
import { cellsOf, isJson, resolveTypes, type ValueType } from '#clients/postgres-values';
import { EventValues } from '#core/json';
import { Refusal, type StoredEvent } from '#core/sink';
import type { Columns } from '../table.js';
import type { Column, Shape } from './catalog.js';

const PLAIN = {
  source: 'payload.0',
  optional: false,
  primary: false,
  generated: false,
  required: false,
  deterministic: true,
  fallback: null,
};

export function toJson(value: unknown): string {
  return JSON.stringify(value, (_, part: unknown) =>
    typeof part === 'bigint' ? String(part) : part,
  );
}

export function toJsonValue(value: unknown): unknown {
  if (ArrayBuffer.isView(value)) return `\\x${Buffer.from(value as Uint8Array).toString('hex')}`;
  // JSON would make it null.
  return typeof value === 'number' && !Number.isFinite(value) ? String(value) : value;
}

/** Holds the bridge to a mirror's rule: a column gets the same value, or the write is refused. */
export class ExactValues {
  readonly #types = new Map<Column, ValueType>();

  constructor(
    private readonly query: Query,
    private readonly shape: Shape,
  ) {}

  /** The values, spelled so that the server keeps them. */
  async of(columns: Columns): Promise<Columns> {
    const spelled: [string, unknown][] = [];
    for (const [name, value] of Object.entries(columns))
      spelled.push([name, await this.#spell(this.shape.column(name), value)]);
    return Object.fromEntries(spelled);
  }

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
