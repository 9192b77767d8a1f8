import { z } from 'zod';
import { LIMITS, quote } from '#core';
import { invalidConfig } from '#core/config';
import { defineEvent, type NewEvent, validating } from '#core/events';
import { toJson } from '#core/json';
import { ID_RULE, idText } from '../ids/check-id.js';
import type { RowIds } from '../ids/row-ids.js';
import { RejectedRow } from '../row.js';
import { fieldsOf } from '../text/from-text.js';
import { speller, valueIn } from './columns.js';
import type { RowsOptions } from './rows-options.js';
import { rejectionOf, toEvent } from './to-event.js';

/** Makes the event of a row as the options of `importRows` say. Its methods throw a `RejectedRow`. */
export class RowEvents {
  readonly #create: (input: unknown, row: unknown) => NewEvent;

  constructor(private readonly options: RowsOptions) {
    const { contract, type = '' } = options;
    const spell = speller(contract && !options.map ? fieldsOf(contract.schema) : []);
    this.#create = contract ? (input, row) => toEvent(contract, spell(input), row) : asItIs(type);
  }

  /** The value of the key column, if there is such a column. */
  idOf(row: unknown): string | undefined {
    const { key: column } = this.options;
    if (column === undefined) return undefined;
    const value = valueIn(row, column);
    if (value === undefined || value === null || (typeof value === 'string' && !value.trim()))
      throw new RejectedRow('The key is empty. Give the row one.', { column });
    // Its live events would have the key without. A table's ids are what they are, and cannot be mended.
    if (typeof value === 'string' && value !== value.trim() && !this.options.live)
      throw new RejectedRow(
        `The key ${quote(value)} has a space at its start or end. Remove that.`,
        { column },
      );
    return this.#checked(value);
  }

  eventOf(row: unknown, id: string | undefined, ids: RowIds<string>): NewEvent {
    const { map, key: column, keyPrefix } = this.options;
    const input = map ? map(row, ids) : row;
    if (map && typeof (Object(input) as Partial<Promise<unknown>>).then === 'function')
      throw invalidConfig(
        'map must return the payload, not a promise. Look things up in the source',
      );
    const event = this.#create(input, row);
    if (event.key !== null && keyPrefix === undefined) return event;
    if (id === undefined)
      throw invalidConfig('the contract has no key. Give it one, or name a column with key');

    const key = keyPrefix ? this.#checked(keyPrefix + id) : id;
    if (event.key === null || event.key === key) return { ...event, key };
    // Under another key than its live events, a snapshot could be taken for the newer.
    throw new RejectedRow(
      `The contract gives this row the key ${quote(event.key)}, not ${quote(key)}. Choose the column and the prefix that agree with it.`,
      { column },
    );
  }

  #checked(key: unknown): string {
    const text = idText(key);
    if (text !== undefined) return text;
    throw new RejectedRow(`The key must be ${ID_RULE}.`, { column: this.options.key });
  }
}

/** Without a schema to check, zod would only cost time. */
function asItIs(type: string): (input: unknown, row: unknown) => NewEvent {
  const blank = defineEvent({ type, schema: z.null() }).create(null, { origin: 'import' });
  return (input, row) => {
    try {
      const payloadJson = validating(type, () => toJson(input, 'payload', LIMITS.payloadBytes));
      return { ...blank, payloadJson, occurredAt: new Date().toISOString() };
    } catch (error) {
      throw rejectionOf(error, input, row);
    }
  };
}
