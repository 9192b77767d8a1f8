import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';

export const LOOPBACK = '127.0.0.1';

/** Returns `port` if it is free, or any free port for 0. Rejects if it is taken. */
export async function freePort(port = 0): Promise<number> {
  const server = createServer();
  await once(server.listen(port, LOOPBACK), 'listening');
  const found = (server.address() as AddressInfo).port;
  await once(server.close(), 'close');
  return found;
}
