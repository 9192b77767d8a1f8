import type { EnqueuedTask, Meilisearch } from 'meilisearch';
import { cutBySize } from '#core';
import { type Difference, isNewer, otherOutbox, type RowPage, type StoredEvent } from '#core/sink';
import { countIn, inMirror, PAGE_ROWS } from '../differences.js';
import type { Written } from '../index-marks.js';
import { NO_INDEX } from './api.js';
import { classify } from './classify.js';
import {
  digestOf,
  documentOf,
  fieldsThatDiffer,
  idOf,
  readDocuments,
  refuseRounding,
} from './documents.js';
import type { Ledger, Version } from './ledger.js';
import type { Turn } from './turns.js';

// The server's default limit is 100 MB, but a request has only some seconds.
const REQUEST_BYTES = 8 * 1024 * 1024;

export interface Change {
  readonly event: StoredEvent;
  readonly version: Version;
}

interface Part {
  readonly versions: readonly Version[];
  readonly request: (client: Meilisearch) => Promise<EnqueuedTask>;
}

export function changeOf(event: StoredEvent, outboxId: string): Change {
  const { key, keyVersion, epoch = 0, tombstone, payloadJson } = event;
  const version = {
    of: idOf(key ?? ''),
    keyVersion: keyVersion ?? '0',
    epoch,
    outboxId,
    digest: tombstone ? '' : digestOf(payloadJson),
  };
  return { event, version };
}

/** A version is recorded only once its task has succeeded, so that a refused event keeps out no older one. */
export async function writeMirror(turn: Turn, changes: readonly Change[]): Promise<Written> {
  const { ledger } = turn;
  const known = await ledger.versions(changes.map(({ version }) => version.of));
  const owed = changes.filter(({ event, version }) => {
    const recorded = known.get(version.of);
    if (recorded && recorded.outboxId !== version.outboxId)
      throw otherOutbox(event.key ?? '', ledger.name);
    return !recorded || !isNewer(recorded, version);
  });
  const live = owed.filter(({ event }) => !event.tombstone);
  const removed = owed.filter(({ event }) => event.tombstone).map(({ version }) => version);
  for (const { event } of live) refuseRounding(event);
  await ensureIndex(ledger);

  for (const { versions, request } of partsOf(ledger.index, live, removed)) {
    const fault = await turn.enqueue(request).then(
      (uid) => ledger.api.endOf(uid),
      async (error: unknown) => {
        if (turn.progress !== 'unanswered') await turn.commit();
        throw error;
      },
    );
    if (fault) {
      await turn.commit();
      throw classify(fault);
    }
    for (const version of versions) ledger.record(version);
  }
  return { live: live.map(({ version }) => version.of), removed: removed.map(({ of }) => of) };
}

function partsOf(index: string, live: readonly Change[], removed: readonly Version[]): Part[] {
  const documents = live.map(({ event, version }) => ({
    version,
    text: documentOf(version.of, event),
  }));
  const parts = cutBySize(documents, REQUEST_BYTES, ({ text }) => Buffer.byteLength(text)).map(
    (some): Part => ({
      versions: some.map(({ version }) => version),
      request: (client) =>
        client
          .index(index)
          .addDocumentsFromString(`[${some.map(({ text }) => text).join()}]`, 'application/json', {
            primaryKey: 'id',
          }),
    }),
  );
  if (removed.length === 0) return parts;
  const ids = removed.map(({ of }) => of);
  const request: Part['request'] = (client) => client.index(index).deleteDocuments(ids);
  return [...parts, { versions: removed, request }];
}

async function ensureIndex(ledger: Ledger): Promise<void> {
  const { api, index } = ledger;
  const info = await api.askUnless(NO_INDEX, (client) => client.getRawIndex(index));
  if (info?.primaryKey && info.primaryKey !== 'id') {
    const message = `The index has the primary key "${info.primaryKey}".`;
    throw classify({ code: 'index_primary_key_already_exists', message });
  }
  if (info) return;
  const uid = await api.enqueue((client) => client.createIndex(index, { primaryKey: 'id' }));
  const fault = await api.endOf(uid);
  if (fault?.code === 'index_already_exists') return;
  if (fault) throw classify(fault);
  // Or a search for "3" would find every key whose version is 3.
  await api.run((client) => client.index(index).updateSearchableAttributes(['payload']));
}

export async function compareMirror(
  ledger: Ledger,
  events: readonly StoredEvent[],
  outboxId: string,
): Promise<Difference[]> {
  const ids = events.map(({ key }) => idOf(key ?? ''));
  const versions = await ledger.versions(ids);
  const documents = await readDocuments(ledger.api, ledger.index, ids);
  return events.flatMap((event, at) => {
    const [id = '', stored] = [ids[at], documents[at]];
    const differing =
      stored === undefined ? undefined : fieldsThatDiffer(documentOf(id, event), stored);
    return inMirror(event, outboxId, { differing, recorded: versions.get(id), rowId: id });
  });
}

export async function listMirror({ api, index }: Ledger, after: string | null): Promise<RowPage> {
  const offset = Number(after);
  const page = await api.askUnless(NO_INDEX, (client) =>
    client
      .index<Record<string, unknown>>(index)
      .getDocuments({ offset, limit: PAGE_ROWS, fields: ['id', 'key', 'key_version'] }),
  );
  const rows = (page?.results ?? []).map(({ id, key, key_version }) =>
    typeof key === 'string' && idOf(key) === String(id)
      ? { key, keyVersion: countIn(key_version) }
      : { id: String(id), key: null, keyVersion: null },
  );
  return { rows, next: rows.length === PAGE_ROWS ? String(offset + PAGE_ROWS) : null };
}
