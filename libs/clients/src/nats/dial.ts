import { AsyncLocalStorage } from 'node:async_hooks';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { readFile } from 'node:fs/promises';
import type { Socket } from 'node:net';
import { connect, type NatsConnection, type NodeConnectionOptions } from '@nats-io/transport-node';

const NEW_SOCKETS = 'net.client.socket';

/**
 * `connect()`, leaving no socket behind. When a server does not greet it in time, the client gives
 * up but keeps the socket: one more for each retry, and each keeps the process alive. It offers no
 * way to reach them, so they are caught as Node makes them.
 */
export async function dial(options: NodeConnectionOptions): Promise<NatsConnection> {
  const loaded = await withTlsFiles(options);
  const sockets: Socket[] = [];
  const dialling = new AsyncLocalStorage<true>();
  const collect = (message: unknown): void => {
    if (!dialling.getStore()) return;
    const { socket } = message as { socket: Socket & { _host?: string } };
    sockets.push(socket);
    // For an IP address the client gives Node no name, and Node then checks the certificate against "localhost".
    socket.once('connect', () => (socket._host ??= socket.remoteAddress));
  };

  subscribe(NEW_SOCKETS, collect);
  try {
    return await dialling.run(true, () => connect(loaded));
  } catch (error) {
    for (const socket of sockets) socket.destroy();
    throw error;
  } finally {
    unsubscribe(NEW_SOCKETS, collect);
    dialling.disable();
    // Those to servers that were passed over.
    for (const socket of sockets) if (socket.connecting) socket.destroy();
  }
}

/** The client would read them while its socket has no error listener, so a reset ends the process. */
async function withTlsFiles(options: NodeConnectionOptions): Promise<NodeConnectionOptions> {
  if (!options.tls) return options;
  const { caFile, certFile, keyFile, ...tls } = options.tls;
  if (caFile) tls.ca = await readFile(caFile, 'utf8');
  if (certFile) tls.cert = await readFile(certFile, 'utf8');
  if (keyFile) tls.key = await readFile(keyFile, 'utf8');
  return { ...options, tls };
}
