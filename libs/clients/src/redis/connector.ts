import { unescape } from 'node:querystring';
import { createClient, type RedisClientOptions } from 'redis';
import { within } from '#core';
import type { Credentials, DatabaseUrl } from '#core/config';
import { CONNECT_TIMEOUT_MS, type Connector } from '../link.js';
import { connectMsOf, logIn } from '../log-in.js';

export interface Connection {
  send(command: (string | Buffer)[]): Promise<unknown>;
  /** Makes the next call connect again. */
  drop(): void;
  destroy(): void;
}

export function redisConnector(
  address: DatabaseUrl,
  given: RedisClientOptions,
): Connector<Connection> {
  return {
    server: 'Redis',
    connectMs: connectMsOf(address),
    connect: (onLost) =>
      logIn(address, async (url, credentials) => {
        const client = createClient({
          // With these on, the client moves to another server in the middle of a call.
          maintNotifications: 'disabled',
          ...given,
          ...(credentials ? loginOf(url, given, credentials) : { url }),
          socket: { connectTimeout: CONNECT_TIMEOUT_MS, ...given.socket, reconnectStrategy: false },
          // The call's signal is the only deadline.
          commandOptions: { timeout: undefined },
        });
        const errors: unknown[] = [];
        client.on('error', onLost).once('error', (error) => errors.push(error));
        try {
          // The client's own timeout ends before its handshake begins.
          await within(CONNECT_TIMEOUT_MS, client.connect());
          // Some versions of node-redis 5 pass over a hang-up, as when a proxy has no server behind it.
          if (errors.length > 0) throw errors[0];
        } catch (error) {
          try {
            client.destroy();
          } catch {
            // node-redis 5 throws if it is closed already.
          }
          // Such a server repeats the command, with the password in it.
          const tooOld = /^ERR unknown command/.test((error as Error).message);
          throw tooOld
            ? new Error('The sink needs a Redis server of version 7 or later, with HELLO')
            : error;
        }
        return {
          send: (command) => client.sendCommand(command),
          drop: onLost,
          destroy: () => client.destroy(),
        };
      }),
    destroy: (connection) => connection.destroy(),
  };
}

/** node-redis would prefer a login that is in the URL. */
function loginOf(
  address: string,
  given: RedisClientOptions,
  { username, password }: Credentials,
): RedisClientOptions {
  const url = new URL(address);
  username ??= unescape(url.username) || given.username;
  url.username = url.password = '';
  return { url: url.href, username, password, credentialsProvider: undefined };
}
