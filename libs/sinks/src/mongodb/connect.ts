import { MongoClient, type MongoClientOptions } from 'mongodb';
import { CONNECT_TIMEOUT_MS, type Connector, isTlsOption } from '#clients';
import { describeError, formatPath, type Path, quote, within } from '#core';
import { invalidConfig } from '#core/config';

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

/** Refuses at start-up what the driver would refuse only when it connects, or would ignore. */
export function checkOptions(
  address: string,
  options: MongoClientOptions,
  path: Path,
  secrets: readonly string[],
): void {
  const refuse = (problem: string): Error => invalidConfig(`${formatPath(path)}: ${problem}`);
  try {
    // It does not connect.
    if (new MongoClient(address, { ...options, ...FIXED }).options.tls) return;
  } catch (error) {
    throw refuse(
      `the driver does not take these options: ${describeError(error, secrets)}. For TLS, write tls=true`,
    );
  }
  const names = [...new URLSearchParams(address.split('?')[1]).keys(), ...Object.keys(options)];
  const idle = names.find((name) => isTlsOption(name) && !/^(tls|ssl)$/i.test(name));
  if (idle !== undefined)
    throw refuse(`${quote(idle)} is for TLS, which is not turned on. Add tls=true`);
}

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
