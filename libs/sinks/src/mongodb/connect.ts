import { MongoClient, type MongoClientOptions } from 'mongodb';
import { CONNECT_TIMEOUT_MS, type Connector } from '../link.js';

// The driver gives up first, because its error says why.
const PATIENCE_MS = CONNECT_TIMEOUT_MS - 500;

/** These win over the URL's. */
const FIXED: MongoClientOptions = {
  connectTimeoutMS: PATIENCE_MS,
  serverSelectionTimeoutMS: PATIENCE_MS,
  readPreference: 'primary',
  raw: false,
  useBigInt64: true,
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
        await client.close();
        throw error;
      }
    },
    destroy: (client) => client.close(),
  };
}
