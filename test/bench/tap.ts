import { once } from 'node:events';
import { connect, createServer } from 'node:net';

const HEADER_BYTES = 5;
// The server ends each statement with one of these messages.
const [COMPLETE, ERROR] = Buffer.from('CE');

/** A proxy on loopback that counts the statements and connections of whoever uses its `url`. */
export async function startTap(databaseUrl) {
  const { hostname, port } = new URL(databaseUrl);
  const open = new Set<any>();
  function count(type) {
    if (type === COMPLETE || type === ERROR) tap.statements++;
    if (type === ERROR) tap.errors++;
  }
  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ host: hostname, port: Number(port), noDelay: true });
    tap.peakConnections = Math.max(tap.peakConnections, open.add(client).size);
    for (const [from, to] of [
      [client, upstream],
      [upstream, client],
    ]) {
      from.on('error', () => to.destroy()).pipe(to);
      from.on('close', () => (open.delete(client), to.destroySoon()));
    }
    upstream.on('data', eachMessage(count));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');

  const host = `127.0.0.1:${(server.address() as any).port}`;
  const tap = {
    url: Object.assign(new URL(databaseUrl), { host }).href,
    statements: 0,
    errors: 0,
    peakConnections: 0,
    close() {
      server.close();
      for (const client of open) client.destroy();
    },
  };
  return tap;
}

/** Takes a server's bytes, however they are cut, and tells of the type of each message. */
export function eachMessage(tell) {
  let [rest, at] = [Buffer.alloc(0), 0];
  return (chunk) => {
    const bytes = rest.length > 0 ? Buffer.concat([rest, chunk]) : chunk;
    for (; at + HEADER_BYTES <= bytes.length; at += 1 + bytes.readInt32BE(at + 1)) tell(bytes[at]);
    [rest, at] = [bytes.subarray(at), Math.max(0, at - bytes.length)];
  };
}
