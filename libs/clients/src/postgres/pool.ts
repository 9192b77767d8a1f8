import { once } from 'node:events';
import { Socket } from 'node:net';
import pg from 'pg';
import { within } from '#core';
import { bareUrl, type DatabaseUrl } from '#core/config';
import { connectMsOf } from '../log-in.js';
import { retireOutworn, rotatingClient } from './rotating-client.js';

export interface OwnedPool {
  readonly pool: pg.Pool;
  /** Whether a new connection is waiting for the credentials function. */
  isAsking?(): boolean;
  /** Ends the pool promptly, even if its server no longer answers. */
  close(): Promise<void>;
}

export const CLOSE_TIMEOUT_MS = 500;

const TERMINATE = Buffer.from('X\0\0\0\x04');

/** Has the server close the connection, and waits briefly until it has. */
export async function hangUp({ connection: { stream } }: pg.PoolClient): Promise<void> {
  stream.write(TERMINATE);
  await within(CLOSE_TIMEOUT_MS, once(stream, 'close')).catch(() => undefined);
}

/** A pool that cannot end the process and cannot keep it from ending. */
export function openPool(address: DatabaseUrl, config: pg.PoolConfig): OwnedPool {
  const url = bareUrl(address);
  const sockets = new Set<Socket>();
  const asking = new Set<object>();
  const pool = new pg.Pool({
    connectionString: url,
    ...(address !== url && { Client: rotatingClient(address, asking) }),
    fallback_application_name: 'ferrybox',
    connectionTimeoutMillis: connectMsOf(address),
    // pg does not read this parameter itself.
    ...(/[?&]channel_binding=(require|prefer)/.test(url) && { enableChannelBinding: true }),
    keepAlive: true,
    keepAliveInitialDelayMillis: 10_000,
    stream: () => {
      const socket = new Socket();
      sockets.add(socket);
      socket.once('close', () => sockets.delete(socket));
      // pg says goodbye and waits for the server's, which a half-open connection never brings.
      socket.once('finish', () => socket.destroy());
      return socket;
    },
    ...config,
  });
  if (address !== url) retireOutworn(pool);
  // A lost connection also fails the query that is using it, which is where it is handled.
  pool.on('error', () => undefined);
  pool.on('connect', (client) => client.on('error', () => undefined));

  let closed: Promise<void> | undefined;
  async function close(): Promise<void> {
    await within(CLOSE_TIMEOUT_MS, pool.end()).catch(() => undefined);
    for (const socket of sockets) socket.destroy();
  }
  return { pool, isAsking: () => asking.size > 0, close: () => (closed ??= close()) };
}
