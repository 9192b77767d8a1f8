import { connect, type Socket } from 'node:net';
import type pg from 'pg';

const CANCEL_REQUEST = 80877102;
const TIMEOUT_MS = 1000;

/**
 * Asks the server to cancel the statement that a connection is running, which closing it would not do.
 * The request needs no login and none of the server's connections. Resolves with whether it arrived.
 */
export function cancelStatement(client: pg.PoolClient): Promise<boolean> {
  const { processID, secretKey } = client as unknown as Record<string, unknown>;
  if (typeof processID !== 'number' || typeof secretKey !== 'number') return Promise.resolve(false);
  const request = Buffer.alloc(16);
  [request.length, CANCEL_REQUEST, processID, secretKey].forEach((field, index) =>
    request.writeInt32BE(field | 0, 4 * index),
  );

  const { host, port } = client;
  // A name may stand for several servers.
  const { remoteAddress = host } = client.connection.stream as Socket;
  const socket = host.startsWith('/')
    ? connect(`${host}/.s.PGSQL.${port}`)
    : connect(port, remoteAddress);
  return new Promise((resolve) => {
    socket
      .unref()
      .setTimeout(TIMEOUT_MS, () => socket.destroy())
      // The server gives no answer, and hangs up once it has acted.
      .on('end', () => resolve(true))
      .on('close', () => resolve(false))
      .on('error', () => undefined)
      .resume()
      .write(request);
  });
}
