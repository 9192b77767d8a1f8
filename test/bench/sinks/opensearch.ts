import { Client } from '@opensearch-project/opensearch';
import { opensearchSink } from 'ferrybox/sinks/opensearch';
import { startOpensearch } from '../../sinks/servers/opensearch.js';
import { columnsOf, lastByKey } from './bare.js';

export { programs } from '../../sinks/servers/opensearch.js';
export const start = () => startOpensearch({ fast: true });

const LINES = {
  log: (events) =>
    events.flatMap((event) => [
      { index: { _id: event.id } },
      {
        ...columnsOf(event),
        payload: JSON.parse(event.payloadJson),
        metadata: JSON.parse(event.metadataJson),
      },
    ]),
  mirror: (events) =>
    lastByKey(events).flatMap(({ key, keyVersion, payloadJson }) => [
      { index: { _id: key, version: Number(keyVersion), version_type: 'external_gte' } },
      { key, key_version: keyVersion, payload: JSON.parse(payloadJson) },
    ]),
};

const placeOf = ({ ask }, index, mode) => ({
  async stored() {
    await ask('POST', `${index}/_refresh?ignore_unavailable=true`);
    const { hits, aggregations } = await ask('POST', `${index}/_search?ignore_unavailable=true`, {
      size: 0,
      track_total_hits: true,
      aggs: { versions: { sum: { field: 'key_version' } } },
    });
    return mode === 'log' ? hits.total.value : (aggregations?.versions.value ?? 0);
  },
});

const sidesOf = (mode) => ({
  sink(server) {
    const index = `sink-${mode}`;
    const writer = opensearchSink({ url: server.url, index, mode });
    return { writer, ...placeOf(server, index, mode) };
  },

  async bare(server) {
    const [client, index] = [new Client({ node: server.url }), `bare-${mode}`];
    // As the sink maps them.
    const keyword = { type: 'keyword' } as const;
    const [seq, key_version] = [{ type: 'long' }, { type: 'long' }] as const;
    const properties = { seq, key_version, key: keyword, type: keyword };
    await client.indices.create({ index, body: { mappings: { properties } } });
    async function write(events) {
      const { body } = await client.bulk({ index, body: LINES[mode](events) });
      if (body.errors) throw new Error('The bare write had errors');
    }
    return { writer: { write, close: () => client.close() }, ...placeOf(server, index, mode) };
  },
});

export const cases = {
  'opensearch log': { events: 30_000, ...sidesOf('log') },
  'opensearch mirror': { events: 30_000, mirror: true, ...sidesOf('mirror') },
};
