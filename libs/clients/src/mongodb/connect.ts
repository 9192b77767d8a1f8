import { unescape } from 'node:querystring';
import { MongoClient, type MongoClientOptions } from 'mongodb';
import { describeError, formatPath, type Path, quote, within } from '#core';
import { bareUrl, type DatabaseUrl, invalidConfig } from '#core/config';
import { isTlsOption } from '../client-options.js';
import { CONNECT_TIMEOUT_MS, type Connector, Link, Links } from '../link.js';
import { connectMsOf, logIn } from '../log-in.js';
import { partsOf } from './options.js';

// The driver gives up first, because its error says why.
const PATIENCE_MS = CONNECT_TIMEOUT_MS - 500;
const FAREWELL_MS = 250;
/** Unauthorized, as after the user was dropped, and AuthenticationFailed. */
const LOGGED_OUT: readonly unknown[] = [13, 18];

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
  given: DatabaseUrl,
  options: MongoClientOptions,
  path: Path,
  secrets: readonly string[],
): void {
  const address = bareUrl(given);
  // Some mechanisms insist on a user, who is not known yet.
  const login = given !== address && { auth: { username: 'user', password: 'password' } };
  const refuse = (problem: string): Error => invalidConfig(`${formatPath(path)}: ${problem}`);
  try {
    // It does not connect.
    if (new MongoClient(address, { ...options, ...login, ...FIXED }).options.tls) return;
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

/** A client keeps its credentials, so with a function each connection is a client of its own. */
export function linkTo(
  address: DatabaseUrl,
  options: MongoClientOptions,
): Link<MongoClient> | Links<MongoClient> {
  if (typeof address === 'string') return new Link(connector(address, options));
  return new Links(connector(address, { ...options, minPoolSize: 0, maxPoolSize: 1 }));
}

/** The driver follows a change of primary by itself, and resends no command of this sink. */
function connector(address: DatabaseUrl, options: MongoClientOptions): Connector<MongoClient> {
  return {
    server: 'MongoDB',
    connectMs: connectMsOf(address),
    connect: (onLost) =>
      logIn(address, async (url, credentials) => {
        const username =
          credentials?.username ?? (unescape(partsOf(url).username) || options.auth?.username);
        const login = credentials && { auth: { username, password: credentials.password } };
        const client = new MongoClient(url, { ...options, ...login, ...FIXED });
        client.on('error', () => undefined);
        try {
          await client.connect();
          // The driver would replace the connection with the same credentials.
          return credentials ? client.on('connectionClosed', onLost) : client;
        } catch (error) {
          await destroy(client);
          throw error;
        }
      }),
    destroy,
    isOutworn: (error) =>
      typeof address !== 'string' &&
      LOGGED_OUT.includes(Number((Object(error) as { code?: unknown }).code)),
  };
}

/** close() first tells the server, which on a silent network took 14 s. No public call skips that. */
async function destroy(client: MongoClient): Promise<void> {
  await within(FAREWELL_MS, client.close()).catch(() =>
    (client as { topology?: { close(): void } }).topology?.close(),
  );
}
