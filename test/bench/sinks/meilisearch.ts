import { meilisearchSink } from 'ferrybox/sinks/meilisearch';
import { Meilisearch } from 'meilisearch';
import { startMeilisearch } from '../../sinks/servers/meilisearch.js';
import { lastByKey } from './bare.js';

export { programs } from '../../sinks/servers/meilisearch.js';
export const start = () => startMeilisearch({ real: true });

const placeOf = ({ ask }, index) => ({
  async stored() {
    const { results } = await ask(
      'GET',
      `indexes/${index}/documents?fields=key_version&limit=100000`,
    );
    return results.reduce((sum, { key_version }) => sum + Number(key_version), 0);
  },
});

export const cases = {
  meilisearch: {
    events: 20_000,
    mirror: true,
    sink(server) {
      const writer = meilisearchSink({ url: server.url, apiKey: server.apiKey, index: 'sink' });
      return { writer, ...placeOf(server, 'sink') };
    },

    async bare(server) {
      const index = new Meilisearch({ host: server.url, apiKey: server.apiKey }).index('bare');
      await index.updateSearchableAttributes(['payload']).waitTask();
      async function write(events) {
        const documents = lastByKey(events).map(({ key, keyVersion, payloadJson }) => ({
          id: key.replace('/', '_'),
          key,
          key_version: keyVersion,
          payload: JSON.parse(payloadJson),
        }));
        // The client's own 50 ms between polls would flatter the sink.
        const { status } = await index
          .addDocuments(documents, { primaryKey: 'id' })
          .waitTask({ interval: 5, timeout: 60_000 });
        if (status !== 'succeeded') throw new Error(`The bare write ${status}`);
      }
      return { writer: { write }, ...placeOf(server, 'bare') };
    },
  },
};
