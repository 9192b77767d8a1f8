import { MongoClient } from 'mongodb';
import { mongodbSink } from 'ferrybox/sinks/mongodb';
import { startMongodb } from '../../sinks/servers/mongodb.js';
import { lastByKey } from './bare.js';

export { programs } from '../../sinks/servers/mongodb.js';
export const start = () => startMongodb();

const WRITES = {
  // Unordered, so that a repeat would stop no other event.
  log: (collection, events) =>
    collection.insertMany(
      events.map((event) => ({
        _id: event.id,
        seq: BigInt(event.seq),
        type: event.type,
        schema_version: event.schemaVersion,
        key: event.key,
        key_version: BigInt(event.keyVersion),
        payload: JSON.parse(event.payloadJson),
        metadata: JSON.parse(event.metadataJson),
        tombstone: event.tombstone,
        origin: event.origin,
        occurred_at: new Date(event.occurredAt),
        recorded_at: new Date(event.recordedAt),
      })),
      { ordered: false },
    ),
  mirror: (collection, events) =>
    collection.bulkWrite(
      lastByKey(events).map(({ key, keyVersion, payloadJson }) => ({
        replaceOne: {
          filter: { _id: key },
          replacement: { key_version: BigInt(keyVersion), payload: JSON.parse(payloadJson) },
          upsert: true,
        },
      })),
      { ordered: false },
    ),
};

const placeOf = (server, name, mode) => ({
  stored: () =>
    server.withDb(async (db) => {
      const group = { _id: null, n: { $sum: mode === 'log' ? 1 : '$key_version' } };
      const [total] = await db
        .collection(name)
        .aggregate([{ $group: group }])
        .toArray();
      return Number(total?.n ?? 0);
    }),
  empty: () => server.withDb((db) => db.collection(name).drop()),
});

const sidesOf = (mode) => ({
  sink(server) {
    const collection = `sink_${mode}`;
    const writer = mongodbSink({ url: server.url, collection, mode });
    return { writer, ...placeOf(server, collection, mode) };
  },

  bare(server) {
    const client = new MongoClient(server.url, { writeConcern: { w: 1, journal: true } });
    const collection = client.db().collection(`bare_${mode}`);
    return {
      writer: { write: (events) => WRITES[mode](collection, events), close: () => client.close() },
      ...placeOf(server, collection.collectionName, mode),
    };
  },
});

export const cases = {
  'mongodb log': { events: 30_000, ...sidesOf('log') },
  'mongodb mirror': { events: 20_000, mirror: true, ...sidesOf('mirror') },
};
