import { isDeepStrictEqual } from 'node:util';
import { cutBySize } from '#core';
import { comparable, membersOf, partsOf } from '#core/json';
import { Outage } from '#core/sink';
import { nextAfter, PAGE_ROWS } from '../differences.js';
import { type Api, NO_INDEX } from './api.js';
import { type Fault, ofRequest } from './classify.js';
import type { Layout } from './layout.js';

export interface Found<Source> {
  readonly _id: string;
  readonly _seq_no: number;
  readonly _primary_term: number;
  readonly _version: string;
  readonly _source?: Source;
}

interface Got {
  readonly found?: boolean;
  readonly error?: Fault;
}

// Bounds an answer of large documents.
const SOURCE_BYTES = 8 * 1024 * 1024;

/** Needs no refresh. A replica may be behind, so it asks the primary. */
async function mget(
  api: Api,
  index: string,
  ids: readonly string[],
  query: object,
): Promise<string> {
  const request = { query: { preference: '_primary', ...query }, body: { ids } };
  return (await api.text('POST', `${index}/_mget`, request)) ?? '';
}

function isThere({ found, error }: Got): boolean {
  if (error && !NO_INDEX.includes(error.type))
    throw ofRequest(error.type === 'security_exception' ? 403 : 503, error);
  return found === true;
}

/** These fields of each document, or all of them. */
export async function getFields<Source>(
  api: Api,
  index: string,
  ids: readonly string[],
  fields?: string,
): Promise<(Found<Source> | undefined)[]> {
  if (ids.length === 0) return [];
  const text = await mget(api, index, ids, fields ? { _source_includes: fields } : {});
  const exact = text.replace(/([,{]"_version":)(\d+)/g, '$1"$2"');
  const { docs } = JSON.parse(exact) as { docs: (Got & Found<Source>)[] };
  return docs.map((one) => (isThere(one) ? one : undefined));
}

/** The source of each document, as it was written. */
export async function getSources(
  { api, name }: Layout,
  wanted: readonly { readonly id: string; readonly source: string }[],
): Promise<(string | undefined)[]> {
  const sources: (string | undefined)[] = [];
  for (const part of cutBySize(wanted, SOURCE_BYTES, ({ source }) => source.length)) {
    const ids = part.map(({ id }) => id);
    const text = await mget(api, name, ids, {});
    for (const one of partsOf(membersOf(text.trim()).get('docs') ?? '')) {
      const members = membersOf(one);
      const isFound = members.get('found') === 'true' || isThere(JSON.parse(one) as Got);
      sources.push(isFound ? (members.get('_source') ?? '{}') : undefined);
    }
  }
  if (sources.length !== wanted.length)
    throw new Outage(
      "OpenSearch left some documents out of its answer. Check the cluster's health",
    );
  return sources;
}

/** Fields besides ours are no difference, as an ingest pipeline may add some. */
export function fieldsThatDiffer(wanted: string, stored: string): string[] {
  if (wanted === stored) return [];
  const found = membersOf(stored);
  const differs = ([name, json]: [string, string]): boolean => {
    const other = found.get(name);
    return other === undefined || !isDeepStrictEqual(comparable(json), comparable(other));
  };
  return [...membersOf(wanted)].filter(differs).map(([name]) => name);
}

export async function search<Source>(
  { api, name }: Layout,
  body: object,
  preference = '_primary',
): Promise<Found<Source>[]> {
  const answer = await api.json<{ hits: { hits: Found<Source>[] } }>('POST', `${name}/_search`, {
    query: { preference, allow_partial_search_results: false },
    body: { ...body, seq_no_primary_term: true, track_total_hits: false },
    unless: NO_INDEX,
  });
  return answer?.hits.hits ?? [];
}

/** Goes through each shard by `_seq_no`, which every document has. That keeps no state in the server. */
export async function readPage(
  layout: Layout,
  after: string | null,
  query: object,
): Promise<{ documents: Found<Record<string, unknown>>[]; next: string | null }> {
  if (after === null) await layout.refresh();
  const [shard = 0, last = -1] = after?.split(' ').map(Number) ?? [];
  const documents = await search<Record<string, unknown>>(
    layout,
    {
      query: { bool: { filter: [query, { range: { _seq_no: { gt: last } } }] } },
      sort: ['_seq_no'],
      size: PAGE_ROWS,
      _source: ['seq', 'key', 'key_version'],
    },
    `_shards:${shard}|_primary`,
  );
  const nextShard = shard + 1 < (await layout.shards()) ? `${shard + 1} -1` : null;
  return { documents, next: nextAfter(documents, (one) => `${shard} ${one._seq_no}`) ?? nextShard };
}
