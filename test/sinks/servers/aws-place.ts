import { once } from 'node:events';
import { createServer } from 'node:http';
import { defer } from '../../support/cleanup.js';
import { proxyTo } from '../../support/servers.js';
import { toCopy } from '../../support/sinks.js';
import { awsStub } from './aws-stub.js';
import { addressOf, clientFor } from './aws.js';

/** A queue or topic on a stub of its own, for one test. `stop` only makes it unreachable. */
export async function startStub(name, fifo = true) {
  const stub: any = { entries: [], take: (entry) => stub.entries.push(entry) };
  const server = createServer(awsStub(stub));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  defer(() => void server.close().closeAllConnections());
  const proxy = await proxyTo(`http://127.0.0.1:${(server.address() as any).port}`);
  const { origin } = new URL(proxy.url);
  return Object.assign(stub, {
    proxy,
    // The SDK's own retries would only add pauses.
    options: { ...addressOf(name, origin, fifo), client: { ...clientFor(origin), maxAttempts: 1 } },
    read: async () => stub.entries.map(({ MessageBody }) => toCopy(MessageBody)),
    empty: async () => (stub.entries.length = 0),
    stop: async () => proxy.refuse(),
    start: async () => proxy.restore(),
  });
}
