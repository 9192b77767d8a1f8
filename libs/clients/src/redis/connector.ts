import { createClient, type RedisClientOptions } from 'redis';
import { within } from '#core';
import { CONNECT_TIMEOUT_MS, type Connector } from '../link.js';

export interface Connection {
  send(command: string[]): Promise<unknown>;
  /** Makes the next call connect again. */
  drop(): void;
  destroy(): void;
}

export function redisConnector(url: string, given: RedisClientOptions): Connector<Connection> {
  return {
    server: 'Redis',
    async connect(onLost) {
      const client = createClient({
        // With these on, the client moves to another server in the middle of a call.
        maintNotifications: 'disabled',
        ...given,
        url,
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
    },
    destroy: (connection) => connection.destroy(),
  };
}
