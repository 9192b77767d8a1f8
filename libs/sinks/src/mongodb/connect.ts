import { MongoClient, type MongoClientOptions } from 'mongodb';
import { within } from '#core/deadline.js';
import { CONNECT_TIMEOUT_MS, type Connector } from '../link.js';

// The driver gives up first, because its error says why.
const PATIENCE_MS = CONNECT_TIMEOUT_MS - 500;
const FAREWELL_MS = 250;

/** These win over the URL's. */
const FIXED: MongoClientOptions = {
  connectTimeoutMS: PATIENCE_MS,
  serverSelectionTimeoutMS: PATIENCE_MS,
  readPreference: 'primary',
  raw: false,
  // With it, the driver's monitor can throw from a timer, and end the process, on a stepdown.
  useBigInt64: false,
};

/** The driver follows a change of primary by itself, and resends no command of this sink. */
export function connector(address: string, options: MongoClientOptions): Connector<MongoClient> {
  return {
    server: 'MongoDB',
    async connect() {
      const client = new MongoClient(address, { ...options, ...FIXED });
      client.on('error', () => undefined);
      try {
        return await client.connect();
      } catch (error) {
        await destroy(client);
        throw error;
      }
    },
    destroy,
  };
}

/** close() first tells the server, which on a silent network took 14 s. No public call skips that. */
async function destroy(client: MongoClient): Promise<void> {
  await within(FAREWELL_MS, client.close()).catch(() =>
    (client as { topology?: { close(): void } }).topology?.close(),
  );
}
