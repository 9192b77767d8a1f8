import type { Difference, RowPage, StoredEvent } from '#core/sink';
import { countIn, inLog } from '../differences.js';
import type { Written } from '../index-marks.js';
import { inWaves } from '../wave-sender.js';
import type { Api } from './api.js';
import { bulk, ifBelow, ifStill, type Operation, ROUNDS } from './bulk.js';
import type { Layout } from './layout.js';
import { fieldsThatDiffer, getFields, getSources, readPage, search } from './reading.js';

const ERASED = { payload: null, metadata: {}, tombstone: true, origin: 'erasure' };
const BLANKED_AT_ONCE = 1000;

function documentOf(event: StoredEvent): { id: string; source: string } {
  const head = JSON.stringify({
    seq: event.seq,
    type: event.type,
    schema_version: event.schemaVersion,
    key: event.key,
    key_version: event.keyVersion,
    tombstone: event.tombstone,
    origin: event.origin,
    occurred_at: event.occurredAt,
    recorded_at: event.recordedAt,
  }).slice(0, -1);
  const source = `${head},"payload":${event.payloadJson},"metadata":${event.metadataJson}}`;
  return { id: event.id, source };
}

/** One document per event. A bulk request goes on past an error, so none has two events of a key. */
export async function writeLog(layout: Layout, events: readonly StoredEvent[]): Promise<Written> {
  const alias = await layout.prepare();
  for (const wave of inWaves(events)) await writeWave(layout.api, alias, wave);
  return {
    live: events.filter(({ leftOut }) => !leftOut).map(({ id }) => id),
    removed: events.filter(({ leftOut }) => leftOut).map(({ id }) => id),
  };
}

/** Each write has a condition, so that a late request cannot undo an erasure, or a rewrite under a new rule. */
async function writeWave(api: Api, alias: string, wave: readonly StoredEvent[]): Promise<void> {
  // Most events are new, so nothing is read first. Unlike `create`, this also stops at a recent deletion.
  const condition = ifBelow(1n);
  let owed = wave.map((event): Operation =>
    event.leftOut
      ? { verb: 'delete', id: event.id, condition }
      : { verb: 'index', ...documentOf(event), condition },
  );
  for (let round = 1; ; round++) {
    const conflicts = await bulk(api, alias, owed);
    if (conflicts.length === 0) return;
    if (round === ROUNDS) throw new Error('Other writers keep changing these documents');
    const ids = conflicts.map(({ id }) => id);
    const found = await getFields(api, alias, ids, 'seq');
    owed = conflicts.flatMap(({ id, source }, at): Operation | [] => {
      const stored = found[at];
      if (stored)
        return { verb: source ? 'index' : 'delete', id, source, condition: ifStill(stored) };
      return source ? { verb: 'create', id, source } : [];
    });
  }
}

export async function compareLog(
  layout: Layout,
  events: readonly StoredEvent[],
): Promise<Difference[]> {
  const wanted = events.map(documentOf);
  const sources = await getSources(layout, wanted);
  return events.flatMap((event, at) => {
    const [stored, source = ''] = [sources[at], wanted[at]?.source];
    return inLog(event, stored === undefined ? undefined : fieldsThatDiffer(source, stored));
  });
}

export async function listLog(layout: Layout, after: string | null): Promise<RowPage> {
  const { documents, next } = await readPage(layout, after, { match_all: {} });
  const rows = documents.map(({ _id, _source }) => ({
    id: _id,
    seq: countIn(_source?.seq) ?? undefined,
    key: typeof _source?.key === 'string' ? _source.key : null,
    keyVersion: countIn(_source?.key_version),
  }));
  return { rows, next };
}

/** Only the sink's own fields are kept, as a pipeline may have made others from the payload. */
export async function blankLog(layout: Layout, key: string, lastVersion: string): Promise<number> {
  if ((await layout.identity()) === null) return 0;
  const alias = await layout.prepare();
  const kept = [
    'seq',
    'type',
    'schema_version',
    'key',
    'key_version',
    'occurred_at',
    'recorded_at',
  ];
  const filter = [{ term: { key } }, { range: { key_version: { lte: lastVersion } } }];
  const blanked = new Set<string>();

  for (;;) {
    await layout.refresh();
    const found = await search<object>(layout, {
      query: { bool: { filter, must_not: { term: { origin: ERASED.origin } } } },
      size: BLANKED_AT_ONCE,
      _source: kept,
    });
    if (found.length === 0) return blanked.size;
    if (found.some(({ _id }) => blanked.has(_id)))
      throw new Error('An erased document still has its origin. Check the ingest pipeline.');
    const operations = found.map(({ _id, _source }): Operation => {
      blanked.add(_id);
      return { verb: 'index', id: _id, source: JSON.stringify({ ..._source, ...ERASED }) };
    });
    await bulk(layout.api, alias, operations);
  }
}
