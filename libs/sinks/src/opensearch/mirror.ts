import { createHash } from 'node:crypto';
import {
  type Difference,
  isNewer,
  newestByKey,
  otherOutbox,
  Refusal,
  type RowPage,
  type StoredEvent,
} from '#core/sink';
import { countIn, inMirror, type Mirrored } from '../differences.js';
import type { Written } from '../index-marks.js';
import { bulk, ifBelow, ifStill, type Operation, ROUNDS } from './bulk.js';
import { type Layout, NOT_DELETED } from './layout.js';
import { fieldsThatDiffer, type Found, getFields, getSources, readPage } from './reading.js';

type Source = Readonly<Record<string, unknown>>;

const ID_BYTES = 512;
const HASHED = 'sha256:';
/** An external version is the key's version, plus this for each change of epoch that the document has seen. */
const ERA = 10n ** 16n;

function idOf({ key }: Pick<StoredEvent, 'key'>): string {
  const text = key ?? '';
  if (Buffer.byteLength(text) <= ID_BYTES && !text.startsWith(HASHED)) return text;
  return HASHED + createHash('sha256').update(text).digest('hex');
}

function snapshotOf(event: StoredEvent, outboxId: string, epoch: number): string {
  const { key, keyVersion, tombstone } = event;
  const head = JSON.stringify({
    key,
    key_version: keyVersion ?? '0',
    epoch,
    outbox_id: outboxId,
    tombstone,
  });
  return tombstone ? head : `${head.slice(0, -1)},"payload":${event.payloadJson}}`;
}

function recordIn(source: Source | undefined, outboxId: string): Mirrored['recorded'] {
  const keyVersion = countIn(source?.key_version);
  if (keyVersion === null) return undefined;
  const owner = typeof source?.outbox_id === 'string' ? source.outbox_id : outboxId;
  return { keyVersion, epoch: Number(countIn(source?.epoch)), outboxId: owner };
}

/**
 * The newest snapshot per key. The server forgets a deleted document's version after `index.gc_deletes`,
 * so a tombstone deletes nothing: it leaves a document without a payload, which the alias hides.
 */
export async function writeMirror(
  layout: Layout,
  events: readonly StoredEvent[],
  outboxId: string,
): Promise<Written> {
  let owed = [...newestByKey(events).values()];
  const alias = await layout.prepare();
  const written = { live: [] as string[], removed: [] as string[] };

  for (let round = 1; owed.length > 0; round++) {
    if (round > ROUNDS)
      throw new Error(
        'Other writers keep changing the documents of these keys. Check what else writes to this index',
      );
    const fields = 'key_version,epoch,outbox_id';
    const found = await getFields<Source>(layout.api, alias, owed.map(idOf), fields);
    const planned = new Map<Operation, StoredEvent>();
    for (const [at, event] of owed.entries()) {
      const recorded = recordIn(found[at]?._source, outboxId);
      if (recorded && recorded.outboxId !== outboxId)
        throw otherOutbox(event.key ?? '', layout.name);
      if (recorded && isNewer(recorded, event)) continue;
      const source = snapshotOf(event, outboxId, event.epoch ?? 0);
      planned.set({ id: idOf(event), source, ...guardOf(event, found[at]) }, event);
    }

    const conflicts = new Set(await bulk(layout.api, alias, [...planned.keys()]));
    owed = [];
    for (const [operation, event] of planned) {
      if (conflicts.has(operation)) owed.push(event);
      else written[event.tombstone ? 'removed' : 'live'].push(operation.id);
    }
  }
  return written;
}

/**
 * What keeps a write from replacing one that came after the document was read. That may have the
 * same version, as an erasure or a rewrite under a new rule does.
 */
function guardOf(
  { keyVersion, epoch = 0 }: StoredEvent,
  found: Found<Source> | undefined,
): Pick<Operation, 'verb' | 'condition'> {
  const version = BigInt(keyVersion ?? 0);
  if (version >= ERA)
    throw new Refusal(`This mirror takes versions of up to 16 digits, and this is ${version}.`);
  // A version cannot say which outbox, or which epoch, came first.
  if (!found) return { verb: 'create' };

  const stored = BigInt(found._version);
  const era = stored - (stored % ERA);
  // One writer opens the next era, and so shuts out all that have read the document before.
  if (Number(countIn(found._source?.epoch)) !== epoch)
    return { verb: 'index', condition: ifBelow(era + ERA) };
  // Repeats, and another program's updates, raise the document's version past the key's.
  const condition = era + version > stored ? ifBelow(era + version) : ifStill(found);
  return { verb: 'index', condition };
}

export async function compareMirror(
  layout: Layout,
  events: readonly StoredEvent[],
  outboxId: string,
): Promise<Difference[]> {
  const wanted = events.map((event) => ({
    id: idOf(event),
    source: snapshotOf(event, outboxId, 0),
  }));
  const sources = await getSources(layout, wanted);
  return events.flatMap((event, at) => {
    const [stored, { id, source }] = [sources[at], wanted[at] as (typeof wanted)[number]];
    if (stored === source) return [];
    const parsed = stored === undefined ? undefined : (JSON.parse(stored) as Source);
    const isRow = parsed && (parsed.tombstone !== true || 'payload' in parsed);
    const differing = isRow
      ? fieldsThatDiffer(source, stored ?? '').filter((name) => name !== 'epoch')
      : undefined;
    const recorded = recordIn(parsed, outboxId);
    return inMirror(event, outboxId, { differing, recorded, rowId: id });
  });
}

export async function listMirror(layout: Layout, after: string | null): Promise<RowPage> {
  const { documents, next } = await readPage(layout, after, NOT_DELETED);
  const rows = documents.map(({ _id, _source }) => {
    const key = _id.startsWith(HASHED) ? _source?.key : _id;
    return typeof key === 'string' && idOf({ key }) === _id
      ? { key, keyVersion: countIn(_source?.key_version) }
      : { id: _id, key: null, keyVersion: null };
  });
  return { rows, next };
}
