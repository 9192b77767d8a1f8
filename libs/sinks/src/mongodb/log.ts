import type { Document } from 'mongodb';
import { quote } from '#core';
import { Outage, type StoredEvent } from '#core/sink';
import { toBson } from './bson.js';
import { type Target, writeEach } from './write.js';

/**
 * One document per event. Inserts are much faster than upserts, so those take over only where an
 * insert fails, as that of a repeat does. The server leaves a document alone that is the same already.
 */
export async function writeLog(target: Target, all: readonly StoredEvent[]): Promise<void> {
  await checkKind(target);
  const [gone, events] = [
    all.filter(({ leftOut }) => leftOut),
    all.filter(({ leftOut }) => !leftOut),
  ];
  const removing = await writeEach(target, 'delete', gone, ({ id }) => ({
    q: { _id: id },
    limit: 1,
  }));
  if (removing) throw removing.error;
  const inserting = await writeEach(target, 'insert', events, documentOf);
  if (!inserting) return;
  const replacing = await writeEach(target, 'update', events.slice(inserting.index), (event) => ({
    q: { _id: event.id },
    u: documentOf(event),
    upsert: true,
  }));
  if (replacing) throw replacing.error;
}

async function checkKind({ db, collection }: Target): Promise<void> {
  // Asked this way, it needs no right of its own.
  const options = { nameOnly: true, authorizedCollections: true } as const;
  const [found] = await db.listCollections({ name: collection }, options).toArray();
  if (found?.type !== 'timeseries') return;
  throw new Outage(
    `${quote(collection)} is a time series, where a repeat would add a second document. Choose an ordinary collection.`,
  );
}

export function documentOf(event: StoredEvent): Document {
  return {
    _id: event.id,
    seq: BigInt(event.seq),
    type: event.type,
    schema_version: event.schemaVersion,
    key: event.key,
    key_version: event.keyVersion === null ? null : BigInt(event.keyVersion),
    payload: toBson(event.payloadJson),
    metadata: toBson(event.metadataJson),
    tombstone: event.tombstone,
    origin: event.origin,
    occurred_at: new Date(event.occurredAt),
    recorded_at: new Date(event.recordedAt),
  };
}
