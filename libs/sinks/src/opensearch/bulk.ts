import { cutBySize } from '#core';
import { Outage } from '#core/sink';
import type { Api } from './api.js';
import { CONFLICT, type Fault, ofItem } from './classify.js';
import type { Found } from './reading.js';

// Half of the least that hosted clusters take. The server's own default is 100 MB.
const REQUEST_BYTES = 5 * 1024 * 1024;

export interface Operation {
  readonly id: string;
  readonly verb: 'index' | 'create' | 'delete';
  /** More members of the action's line, each after a comma. */
  readonly condition?: string;
  readonly source?: string;
}

/** After this many lost races the relay takes over, and halves the batch. */
export const ROUNDS = 4;

/** A condition: the document's version, or that of its deletion, is lower than this. */
export const ifBelow = (version: bigint): string =>
  `,"version_type":"external","version":${version}`;

/** A condition: nothing has been written to the document since it was read. */
export const ifStill = ({ _seq_no, _primary_term }: Found<unknown>): string =>
  `,"if_seq_no":${_seq_no},"if_primary_term":${_primary_term}`;

interface Item {
  readonly status: number;
  readonly result?: string;
  readonly error?: Fault;
}

/** Resolves once each operation is durable or has met a version conflict, and gives the latter. */
export async function bulk(
  api: Api,
  alias: string,
  operations: readonly Operation[],
): Promise<Operation[]> {
  const conflicts: Operation[] = [];
  const bytesOf = ({ id, source = '' }: Operation): number =>
    Buffer.byteLength(source) + 2 * id.length + 100;

  for (const part of cutBySize(operations, REQUEST_BYTES, bytesOf)) {
    const answer = await api.json<{ items?: Record<string, Item>[] }>('POST', `${alias}/_bulk`, {
      // Or the server would make a dropped index anew, without its mapping.
      query: { require_alias: true, filter_path: 'items.*.status,items.*.result,items.*.error' },
      bulkBody: part.map(linesOf).join(''),
    });
    const errors: Error[] = [];
    for (const [at, operation] of part.entries()) {
      const [item] = Object.values(answer?.items?.[at] ?? {});
      if (!item) throw new Outage('The answer to a bulk request does not name each document');
      if (item.error?.type === CONFLICT) conflicts.push(operation);
      else if (item.error) errors.push(ofItem(item.status, item.error));
      else if (item.result === 'noop') {
        const remedy = "Take the drop out of it, and use the destination's where or filter.";
        errors.push(new Error(`The index's ingest pipeline dropped the document. ${remedy}`));
      }
    }
    const error = errors.find((one) => one instanceof Outage) ?? errors[0];
    if (error) throw error;
  }
  return conflicts;
}

function linesOf({ id, verb, condition = '', source }: Operation): string {
  const action = `{"${verb}":{"_id":${JSON.stringify(id)}${condition}}}\n`;
  // In JSON, a line break can only be white space.
  return source === undefined ? action : `${action}${source.replaceAll('\n', ' ')}\n`;
}
